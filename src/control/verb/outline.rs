//! A description of one verb: its words, the names that must exist, its mistakes and how long it
//! waits. Printing and validation both read it, so a verb that prints is also validated.

use std::fmt::Display;
use std::time::Duration;

use crate::config::{LunId, Topology, UnknownName};
use crate::units::Span;

/// A verb, or a group of a verb's arguments.
pub trait Outlined {
    /// Adds every argument, in the order of a command line. Destructure without `..`, so that
    /// the compiler finds an argument that is left out.
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline;
}

/// What a name in a verb must be the name of.
#[derive(Debug, Clone, Copy)]
pub enum Name {
    Controller,
    Port,
    /// A port, or a controller for all of its own.
    Ports,
    Host,
    Nexus,
    /// A controller, port, host or nexus.
    Place,
}

#[derive(Debug, Default)]
pub struct Outline {
    pub words: Vec<String>,
    names: Vec<(Name, String)>,
    /// The LUN that must exist.
    pub lun: Option<LunId>,
    /// The longest that the verb waits before it replies.
    pub wait: Duration,
    /// The first mistake that needs no array to detect.
    pub mistake: Option<String>,
}

impl Outline {
    pub fn add(&mut self, arguments: &impl Outlined) -> &mut Self {
        arguments.outline(self)
    }

    /// A keyword, or a value that never needs quotes.
    pub fn word(&mut self, word: impl Display) -> &mut Self {
        self.words.push(word.to_string());
        self
    }

    /// A user's free text, quoted as one word.
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.word(quote(text))
    }

    pub fn flag(&mut self, flag: &str, set: bool) -> &mut Self {
        if set { self.word(flag) } else { self }
    }

    pub fn option(&mut self, option: &str, value: &Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.word(option).word(value),
            None => self,
        }
    }

    pub fn text_option(&mut self, option: &str, text: Option<&str>) -> &mut Self {
        match text {
            // As a word of its own it would be read as another option.
            Some(text) if text.starts_with('-') => self.word(format!("{option}={}", quote(text))),
            Some(text) => self.word(option).text(text),
            None => self,
        }
    }

    /// The name of something that the array must have.
    pub fn name(&mut self, kind: Name, name: &str) -> &mut Self {
        self.names.push((kind, name.to_owned()));
        self.text(name)
    }

    pub fn names(&mut self, kind: Name, names: &[String]) -> &mut Self {
        names.iter().for_each(|name| _ = self.name(kind, name));
        self.refuse_if(names.is_empty(), "the list of names is empty")
    }

    pub fn name_option(&mut self, option: &str, kind: Name, name: Option<&str>) -> &mut Self {
        self.names.extend(name.map(|name| (kind, name.to_owned())));
        self.text_option(option, name)
    }

    /// The number of a LUN that must exist.
    pub fn lun(&mut self, lun: LunId) -> &mut Self {
        self.lun = Some(lun);
        self.word(lun)
    }

    pub fn lun_option(&mut self, lun: Option<LunId>) -> &mut Self {
        match lun {
            Some(lun) => self.word("--lun").lun(lun),
            None => self,
        }
    }

    pub fn waits(&mut self, longest: Option<Span>) -> &mut Self {
        self.wait = longest.unwrap_or_default().0;
        self
    }

    pub fn check(&mut self, result: Result<(), String>) -> &mut Self {
        self.mistake = self.mistake.take().or(result.err());
        self
    }

    pub fn refuse_if(&mut self, wrong: bool, message: impl Display) -> &mut Self {
        if wrong { self.check(Err(message.to_string())) } else { self }
    }

    pub fn check_names(&self, topology: &Topology) -> Result<(), UnknownName> {
        self.names.iter().try_for_each(|(kind, name)| match kind {
            Name::Controller => topology.controller(name).map(drop),
            Name::Port => topology.port(name).map(drop),
            Name::Ports => topology.ports_named(name).map(drop),
            Name::Host => topology.host(name).map(drop),
            Name::Nexus => topology.nexus(name).map(drop),
            Name::Place => topology.place(Some(name)).map(drop),
        })
    }
}

fn quote(text: &str) -> String {
    // A NUL is the one character that a shell cannot quote.
    shlex::try_quote(&text.replace('\0', "")).unwrap_or_default().into_owned()
}
