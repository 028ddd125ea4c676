//! Turns the file as written into a [`Config`], or says which line is wrong.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use toml::Spanned;

use super::file::{self, File, Layers, Name};
use super::{
    Backing, Config, ControllerId, LunConfig, LunId, MAX_PATHS, Source, Topology, check_size,
};
use crate::scsi::alua::{AccessState, AluaMode};
use crate::scsi::inquiry::Product;
use crate::scsi::mode::{Page, Policy};
use crate::text::FileError;

const MAX_CONTROLLERS: usize = 16;
const MAX_PORTS: usize = 64;
const MAX_HOSTS: usize = 64;
const MAX_NEXUSES: usize = 1024;
const MAX_NAME: usize = 32;
const DEFAULT_SIZE: u64 = 1 << 30;

type Result<T> = std::result::Result<T, FileError>;

pub fn config(layers: &Layers<'_>, images: &[PathBuf]) -> Result<Config> {
    let alua = layers.get(|file| &file.alua).unwrap_or(AluaMode::Implicit);
    let passive = match alua {
        AluaMode::None => AccessState::Optimized,
        _ => layers.get(|file| &file.passive).unwrap_or(AccessState::NonOptimized),
    };
    let mut config = Config {
        topology: topology(layers)?,
        alua,
        passive,
        transition_time: transition_time(layers)?,
        follow_io: follow_io(layers, alua)?,
        non_optimized_latency: layers.get(|file| &file.non_optimized_latency).unwrap_or_default().0,
        state_dir: layers.find(|file| &file.state_dir).map(|(dir, source)| source.base.join(dir)),
        product: Product {
            vendor: inquiry_text(layers, |file| &file.vendor, "VHOST")?,
            product: inquiry_text(layers, |file| &file.product, "ALUA ARRAY")?,
            revision: inquiry_text(layers, |file| &file.revision, "0001")?,
        },
        pathing_commands: layers.get(|file| &file.pathing_commands).unwrap_or(false),
        prefer_owner: layers.get(|file| &file.prefer_owner).unwrap_or(false),
        mode_policies: mode_policies(layers)?,
        luns: Vec::new(),
    };
    config.luns = luns(layers, &config.topology, images)?;
    Ok(config)
}

fn transition_time(layers: &Layers<'_>) -> Result<u8> {
    let Some((time, source)) = layers.find(|file| &file.transition_time) else { return Ok(30) };
    let duration = time.get_ref().0;
    match u8::try_from(duration.as_secs()) {
        Ok(seconds) if duration.subsec_nanos() == 0 => Ok(seconds),
        _ => Err(source.error(
            time.span(),
            format!("transition_time is whole seconds up to 255s, not {}", time.get_ref()),
        )),
    }
}

fn follow_io(layers: &Layers<'_>, alua: AluaMode) -> Result<Option<Duration>> {
    let Some((window, source)) = layers.find(|file| &file.follow_io) else { return Ok(None) };
    if !alua.implicit() {
        return Err(source.error(
            window.span(),
            format!("follow_io makes implicit changes, which alua = \"{alua}\" forbids"),
        ));
    }
    if window.get_ref().0 < Duration::from_millis(10) {
        return Err(source
            .error(window.span(), format!("follow_io is 10ms or more, not {}", window.get_ref())));
    }
    Ok(Some(window.get_ref().0))
}

fn inquiry_text<const N: usize>(
    layers: &Layers<'_>,
    key: impl Fn(&File) -> &Option<Spanned<String>>,
    default: &str,
) -> Result<[u8; N]> {
    let mut text = default;
    if let Some((value, source)) = layers.find(key) {
        text = value.get_ref();
        if text.len() > N || !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return Err(source.error(
                value.span(),
                format!("{text:?} does not fit INQUIRY: use up to {N} ASCII characters"),
            ));
        }
    }
    let mut field = [b' '; N];
    field[..text.len()].copy_from_slice(text.as_bytes());
    Ok(field)
}

fn mode_policies(layers: &Layers<'_>) -> Result<[Policy; Page::ALL.len()]> {
    let mut policies = Page::ALL.map(|page| page.policies()[0]);
    if let Some((table, source)) = layers.find(|file| &file.mode_pages) {
        for (&page, policy) in table {
            if !page.policies().contains(policy.get_ref()) {
                let allowed: Vec<_> = page.policies().iter().map(Policy::to_string).collect();
                let message = format!(
                    "T10/03-316r3 does not let {page} be {}; choose from: {}",
                    policy.get_ref(),
                    allowed.join(", ")
                );
                return Err(source.error(policy.span(), message));
            }
            policies[page as usize] = *policy.get_ref();
        }
    }
    Ok(policies)
}

/// The names given so far, each with the place where the user wrote it.
#[derive(Default)]
struct Names<'a>(HashMap<String, Option<(&'a Source, Range<usize>)>>);

impl<'a> Names<'a> {
    fn written(&mut self, name: &Name, source: &'a Source) -> Result<String> {
        let text = name.get_ref();
        if !(1..=MAX_NAME).contains(&text.len())
            || !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        {
            return Err(source.error(
                name.span(),
                format!("{text:?} is not a name: use 1 to {MAX_NAME} letters, digits and _"),
            ));
        }
        self.add(text.clone(), Some((source, name.span())))
    }

    fn add(&mut self, name: String, at: Option<(&'a Source, Range<usize>)>) -> Result<String> {
        let Some(earlier) = self.0.insert(name.to_ascii_lowercase(), at.clone()) else {
            return Ok(name);
        };
        let message = format!(
            "the name {name:?} is used twice; controllers, ports and hosts each need their own, in any case"
        );
        Err(match at.or(earlier) {
            Some((source, span)) => source.error(span, message),
            None => FileError::new("config", message),
        })
    }
}

fn count<T>(list: &Spanned<Vec<T>>, source: &Source, what: &str, max: usize) -> Result<()> {
    match list.get_ref().len() {
        len if (1..=max).contains(&len) => Ok(()),
        len => Err(source.error(list.span(), format!("there can be 1 to {max} {what}, not {len}"))),
    }
}

fn topology(layers: &Layers<'_>) -> Result<Topology> {
    let mut names = Names::default();
    let letter = |index: usize| char::from(b'a' + index as u8).to_string();
    let two_ports = |names: &mut Names<'_>, controller: &str| {
        (1..=2)
            .map(|number| names.add(format!("{controller}{number}"), None))
            .collect::<Result<Vec<_>>>()
    };

    let mut controllers = Vec::new();
    let mut ports = 0;
    if let Some((list, source)) = layers.find(|file| &file.controller) {
        count(list, source, "controllers", MAX_CONTROLLERS)?;
        for (index, controller) in list.get_ref().iter().enumerate() {
            let name = match &controller.name {
                Some(name) => names.written(name, source)?,
                None => names.add(letter(index), None)?,
            };
            let own = match &controller.ports {
                Some(list) => {
                    count(list, source, "ports on a controller", MAX_PORTS)?;
                    list.get_ref()
                        .iter()
                        .map(|port| names.written(port, source))
                        .collect::<Result<_>>()?
                }
                None => two_ports(&mut names, &name)?,
            };
            ports += own.len();
            controllers.push((name, own));
        }
        if ports > MAX_PORTS {
            return Err(source
                .error(list.span(), format!("there can be up to {MAX_PORTS} ports, not {ports}")));
        }
    } else {
        for index in 0..2 {
            let name = names.add(letter(index), None)?;
            let own = two_ports(&mut names, &name)?;
            ports += own.len();
            controllers.push((name, own));
        }
    }

    let hosts = match layers.find(|file| &file.hosts) {
        Some((list, source)) => {
            count(
                list,
                source,
                &format!("hosts on {ports} ports"),
                MAX_HOSTS.min(MAX_NEXUSES / ports),
            )?;
            list.get_ref().iter().map(|host| names.written(host, source)).collect::<Result<_>>()?
        }
        None => vec![names.add("h1".to_owned(), None)?],
    };
    Ok(Topology::new(controllers, hosts))
}

fn luns(layers: &Layers<'_>, topology: &Topology, images: &[PathBuf]) -> Result<Vec<LunConfig>> {
    let written = layers.find(|file| &file.lun);
    let limit = (MAX_PATHS / topology.nexuses().len()).min(usize::from(LunId::MAX) + 1);
    let total = written.map_or(0, |(list, _)| list.len()) + images.len();
    if total > limit {
        let place = written.map_or("the command line", |(_, source)| &source.name);
        return Err(FileError::new(
            place,
            format!("this array can have up to {limit} LUNs, not {total}"),
        ));
    }

    let mut taken = HashSet::new();
    if let Some((list, source)) = written {
        for id in list.iter().filter_map(|lun| lun.get_ref().id.as_ref()) {
            if !taken.insert(*id.get_ref()) {
                return Err(
                    source.error(id.span(), format!("LUN {} is defined twice", id.get_ref()))
                );
            }
        }
    }
    let mut free = (0..=LunId::MAX).map(LunId).filter(|id| !taken.contains(id));
    let mut next_free = || free.next().expect("the count was checked against the range of numbers");

    let mut luns = Vec::with_capacity(total);
    if let Some((list, source)) = written {
        let mut group_owners = HashMap::new();
        let mut wwids = HashSet::new();
        for entry in list.iter().map(Spanned::get_ref) {
            let id = entry.id.as_ref().map_or_else(&mut next_free, |id| *id.get_ref());
            let mut lun = lun(id, entry, source, topology)?;
            if let Some(group) = &entry.group {
                let owner = *group_owners.entry(*group.get_ref()).or_insert(lun.owner);
                if entry.owner.is_some() && lun.owner != owner {
                    let name = topology.controller_name(owner);
                    return Err(source.error(
                        group.span(),
                        format!(
                            "the LUNs of group {} share one owner, and the first has {name}",
                            group.get_ref()
                        ),
                    ));
                }
                lun.owner = owner;
            }
            if let Some(wwid) = entry.wwid.as_ref().filter(|wwid| !wwids.insert(*wwid.get_ref())) {
                return Err(
                    source.error(wwid.span(), format!("two LUNs have the WWID {}", wwid.get_ref()))
                );
            }
            luns.push(lun);
        }
    }
    luns.extend(
        images.iter().map(|path| LunConfig::new(next_free(), Backing::Image(path.clone()))),
    );
    if luns.is_empty() {
        luns.push(LunConfig::new(LunId(0), Backing::Memory(DEFAULT_SIZE)));
    }
    Ok(luns)
}

fn lun(id: LunId, entry: &file::Lun, source: &Source, topology: &Topology) -> Result<LunConfig> {
    let block_size = match &entry.block_size {
        None => 512,
        Some(size) => match size.get_ref().0 {
            bytes @ (512 | 4096) => bytes as u32,
            bytes => {
                return Err(
                    source.error(size.span(), format!("block_size is 512 or 4096, not {bytes}"))
                );
            }
        },
    };
    let backing = match (&entry.size, &entry.image) {
        (Some(size), Some(_)) => {
            return Err(source.error(size.span(), "a LUN has a size or an image, not both"));
        }
        (None, Some(image)) => Backing::Image(source.base.join(image.get_ref())),
        (Some(size), None) => {
            check_size(size.get_ref().0, block_size)
                .map_err(|why| source.error(size.span(), why))?;
            Backing::Memory(size.get_ref().0)
        }
        (None, None) => Backing::Memory(DEFAULT_SIZE),
    };
    let owner = |name: &Name| {
        topology.controller(name.get_ref()).map_err(|why| source.error(name.span(), why))
    };
    let host =
        |name: &Name| topology.host(name.get_ref()).map_err(|why| source.error(name.span(), why));
    Ok(LunConfig {
        id,
        backing,
        owner: entry.owner.as_ref().map(owner).transpose()?.unwrap_or(ControllerId(0)),
        group: entry.group.as_ref().map(|group| *group.get_ref()),
        block_size,
        read_only: entry.read_only.unwrap_or(false),
        raw: entry.raw.unwrap_or(false),
        wwid: entry.wwid.as_ref().map(|wwid| *wwid.get_ref()),
        hosts: entry.hosts.as_ref().map(|hosts| hosts.iter().map(host).collect()).transpose()?,
    })
}

#[cfg(test)]
mod tests {
    use super::super::PRESETS;
    use super::*;

    fn load(text: &str, images: &[PathBuf]) -> Result<Config> {
        let source =
            Source { name: "f".into(), text: text.into(), first_line: 1, base: "dir".into() };
        Config::from_sources(&[source], images)
    }

    #[test]
    fn an_empty_file_is_the_default_array() {
        let config = load("", &[]).unwrap();
        let names: Vec<_> =
            config.topology.nexuses().map(|id| config.topology.nexus_name(id)).collect();
        assert_eq!(names, ["h1-a1", "h1-a2", "h1-b1", "h1-b2"]);
        assert_eq!(config.luns[0].backing, Backing::Memory(1_073_741_824));
        assert_eq!(&config.product.product, b"ALUA ARRAY      ");
    }

    #[test]
    fn images_take_the_lowest_free_numbers_and_paths_start_at_the_file() {
        let config = load("[[lun]]\nid = 1\nimage = 'x'", &["y".into(), "z".into()]).unwrap();
        let luns: Vec<_> = config.luns.into_iter().map(|lun| (lun.id.0, lun.backing)).collect();
        let image = |path: &str| Backing::Image(path.into());
        assert_eq!(luns, [(1, image("dir/x")), (0, image("y")), (2, image("z"))]);
    }

    #[test]
    fn values_match_in_any_case() {
        let config = load("alua = 'BOTH'\n[[lun]]\nsize = '64 MiB'\nowner = 'B'", &[]).unwrap();
        assert_eq!((config.alua, config.luns[0].owner), (AluaMode::Both, ControllerId(1)));
    }

    #[test]
    fn a_config_is_laid_over_a_preset() {
        let over = Source {
            name: "f".into(),
            text: "alua = 'both'".into(),
            first_line: 1,
            base: "".into(),
        };
        for preset in PRESETS {
            let alone = Config::from_sources(&[preset.source()], &[]).unwrap();
            let both = Config::from_sources(&[preset.source(), over.clone()], &[]).unwrap();
            assert_eq!((both.alua, both.passive), (AluaMode::Both, alone.passive));
        }
    }

    #[test]
    fn each_mistake_is_named_with_its_line() {
        for (text, expected) in [
            ("\nalau = 'both'", "f:2: unknown field `alau`"),
            (
                "passive = 'asleep'",
                "f:1: \"asleep\" is not one of: optimized, non-optimized, standby, unavailable",
            ),
            ("hosts = ['A1']", "f:1: the name \"A1\" is used twice"),
            ("hosts = []", "f:1: there can be 1 to 64 hosts"),
            ("hosts = ['a-b']", "f:1: \"a-b\" is not a name"),
            ("[[controller]]\nname = 'h'", "config: the name \"h1\" is used twice"),
            ("transition_time = '5m'", "f:1: transition_time is whole seconds up to 255s"),
            ("vendor = 'NINE CHARS'", "f:1: \"NINE CHARS\" does not fit INQUIRY"),
            ("[[lun]]\nid = 16384", "f:2: LUN numbers run from 0 to 16383"),
            ("[[lun]]\nid = 1\n[[lun]]\nid = 1", "f:4: LUN 1 is defined twice"),
            ("[[lun]]\nsize = 1000", "f:2: a size of 1000 bytes is not a whole number"),
            ("[[lun]]\nowner = 'c'", "f:2: no controller is called \"c\"; choose from: a, b"),
            (
                "[[lun]]\ngroup = 1\n[[lun]]\ngroup = 1\nowner = 'b'",
                "f:4: the LUNs of group 1 share one owner",
            ),
            (
                "[mode_pages]\ncontrol = 'per-port'",
                "f:2: T10/03-316r3 does not let control be per-port",
            ),
            ("[mode_pages]\ndisconnect_reconnect = 'per-host'", "f:2: T10/03-316r3 does not let"),
        ] {
            let message = load(text, &[]).unwrap_err().to_string();
            assert!(message.starts_with(expected), "{message}");
        }
        assert!(load("alua = \u{201c}both\u{201d}", &[]).unwrap_err().message.contains("U+201C"));
    }
}
