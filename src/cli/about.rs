//! The program's name and exit statuses, as its help, manual page and messages give them.

pub const NAME: &str = "vhost-alua";
pub const EXIT_STATUSES: [(&str, &str); 4] = [
    ("0", "Success"),
    ("1", "An expectation or a guest step failed: this always points at the host under test"),
    ("2", "Bad usage or a bad file"),
    ("3", "The array refuses, or it or QEMU cannot be reached"),
];
