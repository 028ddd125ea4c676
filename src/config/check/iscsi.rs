//! Checks the `[iscsi]` table, and reads the secrets that it names.

use std::ops::RangeInclusive;

use crate::config::file::{Chap, Layers, Name, Result};
use crate::config::iscsi::{Credentials, IscsiConfig, MAX_NAME};
use crate::config::{Source, Topology};
use crate::text;

/// RFC 7143 9.2.1 allows under 96 bits only with IPsec. open-iscsi takes no more than 255 bytes.
const SECRET_BYTES: RangeInclusive<usize> = 12..=255;

pub fn iscsi(layers: &Layers<'_>, topology: &Topology) -> Result<IscsiConfig> {
    let mut config = IscsiConfig::new(topology);
    let Some((table, source)) = layers.find(|file| &file.iscsi) else { return Ok(config) };
    if let Some(target) = &table.target {
        config.target = name(target, source)?;
    }
    let mut given = Vec::new();
    for (host, initiator) in table.initiators.iter().flatten() {
        let host = topology.host(host).map_err(|error| source.error(initiator.span(), error))?;
        config.initiators[host.0] = name(initiator, source)?;
        given.push((host, initiator.span()));
    }
    for (host, span) in given {
        let own = &config.initiators[host.0];
        if config.initiators.iter().filter(|other| *other == own).count() > 1 {
            return Err(source.error(span, format!("two hosts have the name {own}")));
        }
    }
    let read = |chap: &Option<Chap>| chap.as_ref().map(|it| credentials(it, source)).transpose();
    (config.chap, config.target_chap) = (read(&table.chap)?, read(&table.target_chap)?);
    if let Some((chap, target)) = table.target_chap.as_ref().zip(config.target_chap.as_ref()) {
        let mistake = match &config.chap {
            None => "target_chap needs chap, as the array answers only an initiator that has",
            Some(initiator) if initiator.secret == target.secret => {
                "chap and target_chap have the same secret, which RFC 7143 9.2.1 forbids"
            }
            Some(_) => return Ok(config),
        };
        return Err(source.error(chap.secret_file.span(), mistake));
    }
    Ok(config)
}

fn name(name: &Name, source: &Source) -> Result<String> {
    let text = name.get_ref().trim().to_ascii_lowercase();
    IscsiConfig::is_name(&text).then_some(text).ok_or_else(|| {
        let message = format!(
            "{:?} is not an iSCSI name: begin with iqn., eui. or naa., and use up to {MAX_NAME} letters, digits, dots, colons and hyphens",
            name.get_ref()
        );
        source.error(name.span(), message)
    })
}

/// A secret is in a file of its own, since a config is copied into reports and scenarios.
fn credentials(chap: &Chap, source: &Source) -> Result<Credentials> {
    let is_word = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
    let user = chap.user.get_ref().clone();
    if !(1..=MAX_NAME).contains(&user.len()) || !is_word(&user) {
        let message =
            format!("{user:?} is not a user: use 1 to {MAX_NAME} ASCII characters, and no space");
        return Err(source.error(chap.user.span(), message));
    }
    let (path, span) = (source.base.join(chap.secret_file.get_ref()), chap.secret_file.span());
    let secret = text::read(&path).map_err(|error| source.error(span.clone(), error))?;
    let secret = secret.trim().to_owned();
    if !SECRET_BYTES.contains(&secret.len()) || !is_word(&secret) {
        let (least, most) = SECRET_BYTES.into_inner();
        let message = format!(
            "{} must hold only the secret: {least} to {most} ASCII characters, and no space",
            path.display()
        );
        return Err(source.error(span, message));
    }
    Ok(Credentials { user, secret })
}
