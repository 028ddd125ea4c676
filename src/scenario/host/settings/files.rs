//! The names of the runner's files in conf.d, where a later one outranks an earlier.

pub const DEFAULTS_FILE: &str = "00-vhost-alua";
/// `--multipath-conf`, in a guest that has no /etc/multipath.conf to mount it on.
pub const GIVEN_FILE: &str = "00-vhost-alua-given";
pub const TIMEOUT_FILE: &str = "zy-vhost-alua-timeouts";
pub const VARIED_FILE: &str = "zy-vhost-alua-varied";
pub const SETTINGS_FILE: &str = "zz-vhost-alua";
