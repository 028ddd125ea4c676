//! The command line as a user meets it: its output, its exit statuses, and the files and
//! arguments that it writes for other programs. No guest is booted here.

mod conventions;
mod inspect;
mod protocol;
mod qemu_args;
mod report;
mod serve;
mod support;
mod verbs;
