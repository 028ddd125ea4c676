//! How a guest's answers are read. The samples have the form that Linux 6.1 and 6.12, systemd and
//! multipath-tools print.

mod commands;
mod logs;
mod paths;
mod settings;
