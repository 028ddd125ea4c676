//! The text of a config file, with what is needed to name its lines and resolve its paths.

use std::path::{Path, PathBuf};

use crate::text::{self, FileError};

/// TOML text and where it came from.
#[derive(Debug, Clone)]
pub struct Source {
    /// The file's name in messages.
    pub name: String,
    pub text: String,
    /// The line of that file on which `text` begins, from 1.
    pub first_line: usize,
    /// The folder that relative paths start from.
    pub base: PathBuf,
}

impl Source {
    /// The whole of a file called `name`, whose paths start from `base`.
    pub fn new(name: impl Into<String>, text: impl Into<String>, base: impl Into<PathBuf>) -> Self {
        Self { name: name.into(), text: text.into(), first_line: 1, base: base.into() }
    }

    pub fn file(path: &Path) -> Result<Self, FileError> {
        let base = path.parent().unwrap_or(Path::new(""));
        Ok(Self::new(path.display().to_string(), text::read(path)?, base))
    }

    /// The config with its paths made absolute, so that it reads the same from any folder.
    pub fn portable(&self) -> Result<toml::Table, FileError> {
        let mut table: toml::Table =
            self.text.parse().map_err(|it| FileError::new(&self.name, it))?;
        let anchor = |value: &mut toml::Value| {
            let path = std::path::absolute(self.base.join(value.as_str().unwrap_or_default()));
            let path = path.map_err(|error| FileError::new(&self.name, error))?;
            *value = path.to_string_lossy().as_ref().into();
            Ok(())
        };
        let luns = table.get_mut("lun").and_then(toml::Value::as_array_mut).into_iter().flatten();
        luns.filter_map(|lun| lun.get_mut("image")).try_for_each(anchor)?;
        let iscsi = table.get_mut("iscsi").and_then(toml::Value::as_table_mut);
        let values = iscsi.into_iter().flatten().filter(|(key, _)| key.ends_with("chap"));
        values.filter_map(|(_, chap)| chap.get_mut("secret_file")).try_for_each(anchor)?;
        Ok(table)
    }
}
