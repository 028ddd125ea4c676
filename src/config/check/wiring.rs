//! The controllers, ports and hosts of a file.

use std::collections::HashMap;
use std::ops::Range;

use toml::Spanned;

use crate::config::file::{Layers, Name, Result};
use crate::config::{Source, Topology};
use crate::text::FileError;

const MAX_CONTROLLERS: usize = 16;
const MAX_PORTS: usize = 64;
const MAX_HOSTS: usize = 64;
const MAX_NEXUSES: usize = 1024;
const MAX_NAME: usize = 32;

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

pub fn topology(layers: &Layers<'_>) -> Result<Topology> {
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
