//! Turns the file as written into a [`Config`], or says which line is wrong.

mod iscsi;
mod luns;
mod wiring;

use std::path::PathBuf;
use std::time::Duration;

use toml::Spanned;

use super::file::{File, Layers, Result};
use super::{Config, InitiatorPorts};
use crate::scsi::alua::{AccessState, AluaMode};
use crate::scsi::inquiry::Product;
use crate::scsi::mode::{Page, Policy};
use crate::scsi::vendor::VendorPages;

pub fn config(layers: &Layers<'_>, images: &[PathBuf]) -> Result<Config> {
    let alua = layers.get(|file| &file.alua).unwrap_or(AluaMode::Implicit);
    let passive = passive(layers, alua)?;
    let topology = wiring::topology(layers)?;
    let mut config = Config {
        iscsi: iscsi::iscsi(layers, &topology)?,
        topology,
        initiator_ports: layers
            .get(|file| &file.initiator_ports)
            .unwrap_or(InitiatorPorts::PerHost),
        alua,
        passive,
        transition_time: transition_time(layers)?,
        follow_io: follow_io(layers, alua)?,
        non_optimized_latency: layers.get(|file| &file.non_optimized_latency).unwrap_or_default().0,
        state_dir: layers.find(|file| &file.state_dir).map(|(dir, source)| source.base.join(dir)),
        product: product(layers)?,
        pathing_commands: layers.get(|file| &file.pathing_commands).unwrap_or(false),
        prefer_owner: layers.get(|file| &file.prefer_owner).unwrap_or(false),
        mode_policies: mode_policies(layers)?,
        luns: Vec::new(),
    };
    config.luns = luns::luns(layers, &config, images)?;
    Ok(config)
}

fn passive(layers: &Layers<'_>, alua: AluaMode) -> Result<AccessState> {
    match layers.find(|file| &file.passive) {
        Some((state, source)) if *state.get_ref() == AccessState::LbaDependent => Err(source
            .error(state.span(), "lba-dependent is no passive state; give a LUN `segment_size`")),
        _ if alua == AluaMode::None => Ok(AccessState::Optimized),
        found => Ok(found.map_or(AccessState::NonOptimized, |(state, _)| *state.get_ref())),
    }
}

fn product(layers: &Layers<'_>) -> Result<Product> {
    let vendor = inquiry_text(layers, |file| &file.vendor, "VHOST")?;
    let product = inquiry_text(layers, |file| &file.product, "ALUA ARRAY")?;
    let pages = layers.get(|file| &file.vendor_pages);
    Ok(Product {
        vendor,
        product,
        revision: inquiry_text(layers, |file| &file.revision, "0001")?,
        pages: pages.unwrap_or_else(|| VendorPages::expected_of(&vendor, &product)),
    })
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Backing, ControllerId, PRESETS, Source};

    fn load(text: &str, images: &[PathBuf]) -> Result<Config> {
        let source = Source::new("f", text, "dir");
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
        let over = Source::new("f", "alua = 'both'", "");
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
            ("passive = 'lba-dependent'", "f:1: lba-dependent is no passive state"),
            ("[[lun]]\nsegment_size = 1000", "f:2: segment_size is a whole number of 512-byte"),
            ("[[lun]]\nsegment_size = '2T'", "f:2: segment_size is a whole number of 512-byte"),
            ("[[lun]]\nsegment_size = '1M'\ngroup = 1", "f:2: a LUN with segments has states"),
            ("alua = 'none'\n[[lun]]\nsegment_size = '1M'", "f:3: segment_size needs access"),
            ("[[lun]]\nports = ['c']", "f:2: no controller or port is called \"c\""),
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
        assert!(load("[[lun]]\nid = \u{2212}1", &[]).unwrap_err().message.contains("U+2212"));
    }
}
