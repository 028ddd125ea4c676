//! The LUNs of a file, and those of the command line.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use toml::Spanned;

use crate::config::file::{self, Layers, Name, Result};
use crate::config::{
    Backing, CacheMode, Config, ControllerId, LunConfig, LunId, MAX_PATHS, Source, Topology,
    check_size,
};
use crate::scsi::alua::AluaMode;
use crate::scsi::protection::Protection;
use crate::text::FileError;

const DEFAULT_SIZE: u64 = 1 << 30;

pub fn luns(layers: &Layers<'_>, config: &Config, images: &[PathBuf]) -> Result<Vec<LunConfig>> {
    let topology = &config.topology;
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
            lun.segment_blocks = segment_blocks(entry, lun.block_size, source, config)?;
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
            if let Some(wwid) = &entry.wwid
                && !wwids.insert(*wwid.get_ref())
                && !lun.allow_duplicate
            {
                let message = format!(
                    "two LUNs have the WWID {}; give this one allow_duplicate = true if that is meant",
                    wwid.get_ref()
                );
                return Err(source.error(wwid.span(), message));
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
    let ports = |names: &Vec<Name>| {
        let named = |name: &Name| {
            topology.ports_named(name.get_ref()).map_err(|why| source.error(name.span(), why))
        };
        names.iter().map(named).collect::<Result<Vec<_>>>().map(|ports| ports.concat())
    };
    Ok(LunConfig {
        id,
        backing,
        owner: entry.owner.as_ref().map(owner).transpose()?.unwrap_or(ControllerId(0)),
        group: entry.group.as_ref().map(|group| *group.get_ref()),
        block_size,
        read_only: entry.read_only.unwrap_or(false),
        raw: entry.raw.unwrap_or(false),
        wwid: entry.wwid.as_ref().map(|wwid| *wwid.get_ref()),
        allow_duplicate: entry.allow_duplicate.unwrap_or(false),
        write_cache: entry.write_cache.unwrap_or(CacheMode::Mirrored),
        protection: entry.protection.unwrap_or(Protection::None),
        hosts: entry.hosts.as_ref().map(|hosts| hosts.iter().map(host).collect()).transpose()?,
        ports: entry.ports.as_ref().map(ports).transpose()?,
        segment_blocks: None,
    })
}

fn segment_blocks(
    entry: &file::Lun,
    block_size: u32,
    source: &Source,
    config: &Config,
) -> Result<Option<u32>> {
    let Some(size) = &entry.segment_size else { return Ok(None) };
    let bytes = size.get_ref().0;
    let blocks = u32::try_from(bytes / u64::from(block_size)).ok();
    let why = match blocks.filter(|&blocks| blocks != 0 && bytes.is_multiple_of(block_size.into()))
    {
        None => format!(
            "segment_size is a whole number of {block_size}-byte blocks, from 1 to {}",
            u32::MAX
        ),
        _ if config.alua == AluaMode::None => {
            "segment_size needs access states, which alua = \"none\" takes away".to_owned()
        }
        _ if entry.group.is_some() => {
            "a LUN with segments has states of its own, so it can be in no group".to_owned()
        }
        blocks => return Ok(blocks),
    };
    Err(source.error(size.span(), why))
}
