//! Drawing a run and its analysis: as text, a page, JUnit XML and the files of `--report`.

mod chart;
pub mod comparison;
pub mod files;
pub mod folder;
pub mod grid;
mod host_page;
pub mod index;
pub mod junit;
pub mod page;
mod settings;
mod spread;
pub mod status;
pub mod sweep;
pub mod text;
