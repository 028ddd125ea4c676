//! `put` and `get`. The bytes go in pieces, as the input and output of commands, which every agent
//! that we can use allows. A folder goes as a tar file.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use crate::failure::{Cause, Failure};
use crate::qemu::Exit;
use crate::scenario::host::shell::Shell;
use crate::scenario::parse::Transfer;
use crate::text::shell_word;
use crate::units::Size;
use crate::wait::{Cancel, time_limit};

/// The watch has its turn with the agent between two pieces.
const PIECE: u64 = 1 << 20;
const MAX_BYTES: u64 = 64 << 30;
const CLEAN_UP_LIMIT: Duration = Duration::from_secs(5);

pub fn put(
    shell: &Shell,
    Transfer { file, guest }: &Transfer,
    cancel: Cancel,
) -> Result<(), Failure> {
    let unreadable = |error| Failure::mistake(format!("cannot read {}: {error}", file.display()));
    let metadata = fs::metadata(file).map_err(unreadable)?;
    if metadata.is_dir() {
        let (archive, staged, to) =
            (pack(file).map_err(unreadable)?, staged("/var/tmp"), shell_word(guest));
        let unpack = format!("mkdir -p {to} && tar -xof {staged} -C {to}");
        return cleaning_up(shell, &staged, || {
            upload(shell, archive, &staged, cancel)?;
            run(shell, &unpack, &[], cancel).map(drop)
        });
    }
    if !metadata.is_file() {
        return Err(unreadable(io::Error::other("it is neither a file nor a folder")));
    }
    let source = File::open(file).map_err(unreadable)?;
    let is_folder = guest.ends_with('/')
        || shell.run(&format!("test -d {}", shell_word(guest)), cancel)?.succeeded();
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let target = if is_folder { format!("{guest}/{name}") } else { guest.clone() };
    let folder = format!("{}/", target.rsplit_once('/').unwrap_or_default().0);
    let (staged, to, mode) =
        (staged(&folder), shell_word(&target), metadata.permissions().mode() & 0o777);
    let prepare = format!(
        "[ ! -e {to} ] || [ -f {to} ] || {{ echo {to} is not a plain file; exit 1; }}; mkdir -p {}",
        shell_word(&folder)
    );
    run(shell, &prepare, &[], cancel)?;
    cleaning_up(shell, &staged, || {
        upload(shell, source, &staged, cancel)?;
        run(shell, &format!("chmod {mode:o} {staged} && mv -f {staged} {to}"), &[], cancel)
            .map(drop)
    })
}

pub fn get(
    shell: &Shell,
    Transfer { file, guest }: &Transfer,
    cancel: Cancel,
) -> Result<(), Failure> {
    let unwritable =
        |error| Failure::machinery(format!("cannot write {}: {error}", file.display()));
    let from = shell_word(guest);
    let describe = format!(
        "if [ -d {from} ]; then echo folder; elif [ -f {from} ] || [ ! -e {from} ]; then stat -Lc %a {from}; \
         else echo {from} is neither a file nor a folder; exit 1; fi"
    );
    let Ok(mode) = u32::from_str_radix(run(shell, &describe, &[], cancel)?.output().trim(), 8)
    else {
        let staged = staged("/var/tmp");
        let mut archive = tempfile::tempfile().map_err(unwritable)?;
        cleaning_up(shell, &staged, || {
            run(shell, &format!("tar -cf {staged} -C {from} ."), &[], cancel)?;
            download(shell, &staged, MAX_BYTES, &mut archive, cancel)
        })?;
        // This writes nothing outside the folder, and sets no set-id bit.
        return archive
            .rewind()
            .and_then(|()| tar::Archive::new(archive).unpack(file))
            .map_err(unwritable);
    };
    let is_folder = file.is_dir() || file.to_string_lossy().ends_with('/');
    let name = Path::new(guest).file_name().filter(|_| is_folder);
    let target = name.map_or(file.clone(), |name| file.join(name));
    if target.exists() && !target.is_file() {
        return Err(Failure::mistake(format!("{} is not a plain file", target.display())));
    }
    let folder = target.parent().unwrap_or(Path::new("/"));
    let copy = fs::create_dir_all(folder).and_then(|()| tempfile::NamedTempFile::new_in(folder));
    let mut copy = copy.map_err(unwritable)?;
    download(shell, guest, MAX_BYTES, &mut copy, cancel)?;
    copy.as_file().set_permissions(Permissions::from_mode(mode & 0o777)).map_err(unwritable)?;
    copy.persist(target).map(drop).map_err(|error| unwritable(error.error))
}

/// Copies the guest's file `path`, unless it has more than `limit` bytes.
pub fn download(
    shell: &Shell,
    path: &str,
    limit: u64,
    to: &mut impl Write,
    cancel: Cancel,
) -> Result<(), Failure> {
    let from = shell_word(path);
    for piece in 0..=limit / PIECE {
        let command =
            format!("dd if={from} bs={PIECE} skip={piece} count=1 iflag=fullblock status=none");
        let bytes = run(shell, &command, &[], cancel)?.bytes;
        to.write_all(&bytes)
            .map_err(|error| Failure::machinery(format!("cannot keep {path}: {error}")))?;
        if bytes.len() as u64 != PIECE {
            return Ok(());
        }
    }
    Err(Failure::machinery(format!("{path} is over the limit of {}", Size(limit))))
}

/// `to` is a word of the shell.
fn upload(shell: &Shell, from: File, to: &str, cancel: Cancel) -> Result<(), Failure> {
    run(shell, &format!(": >{to}"), &[], cancel)?;
    loop {
        let mut piece = Vec::new();
        if (&from).take(PIECE).read_to_end(&mut piece).map_err(Failure::machinery)? == 0 {
            return Ok(());
        }
        run(shell, &format!("cat >>{to}"), &piece, cancel)?;
    }
}

fn pack(folder: &Path) -> io::Result<File> {
    let mut builder = tar::Builder::new(tempfile::tempfile()?);
    builder.follow_symlinks(false);
    // BusyBox's tar takes no sparse files.
    builder.sparse(false);
    // The folder's own mode is left out, as its copy may be one such as /tmp.
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => builder.append_dir_all(entry.file_name(), entry.path())?,
            false => builder.append_path_with_name(entry.path(), entry.file_name())?,
        }
    }
    let mut archive = builder.into_inner()?;
    archive.rewind().map(|()| archive)
}

/// A new name in the guest's `folder`, as a word of the shell.
fn staged(folder: &str) -> String {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    shell_word(&format!("{folder}/.vhost-alua-{now}")).into_owned()
}

fn cleaning_up(
    shell: &Shell,
    staged: &str,
    work: impl FnOnce() -> Result<(), Failure>,
) -> Result<(), Failure> {
    let result = work();
    let _silent = shell.run(&format!("rm -f {staged}"), &time_limit(CLEAN_UP_LIMIT));
    result
}

/// A wrong path or a full disk says nothing of how the host copes, so its failure gives no verdict.
fn run(shell: &Shell, command: &str, input: &[u8], cancel: Cancel) -> Result<Exit, Failure> {
    let exit = shell.run_with(command, input, cancel)?;
    if exit.succeeded() {
        return Ok(exit);
    }
    let Failure { cause, message } = shell.refusal("copy the file", &exit);
    Err(Failure { cause: if cause == Cause::Unfit { Cause::Machinery } else { cause }, message })
}
