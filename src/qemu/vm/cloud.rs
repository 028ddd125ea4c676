//! A distribution's cloud image as the guest, with a NoCloud seed that brings up what the runner needs.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::guest::{Guest, build, run_recipe};
use super::options::VmOptions;
use crate::control::Error;
use crate::units::Size;

const MEMORY: Size = Size(1 << 30);
/// The options of the built-in guest that mean something for an image.
const OPTIONS: [&str; 3] = ["release", "package", "qemu"];

/// Builds the seed, unless it is cached. The guest has no network card, and its writes are thrown away.
pub fn cloud(image: &Path, options: &VmOptions) -> Result<Guest, Error> {
    if let Some(name) = options.names().find(|name| !OPTIONS.contains(name)) {
        return Err(Error::usage(format!(
            "--{name} is for the built-in guest, and not for --image"
        )));
    }
    let root = drive("cloud-root", image, &format!("format={},snapshot=on", format(image)?))?;
    let folder = run_recipe("cloud-seed", options)?;
    let seed = drive("cloud-seed", &folder.join("seed.iso"), "format=raw,readonly=on")?;
    // The launcher tries KVM on the built-in guest's kernel.
    let mut launcher = build(&options.only("qemu"))?.launcher;
    let arguments = [
        ["-drive", &root],
        ["-device", "virtio-blk-pci,drive=cloud-root,bootindex=0"],
        ["-drive", &seed],
        ["-device", "virtio-blk-pci,drive=cloud-seed"],
        // cloud-init then looks for no other source, such as a metadata server.
        ["-smbios", "type=1,serial=ds=nocloud"],
    ];
    launcher.extend(["--bare"].iter().chain(arguments.as_flattened()).map(OsString::from));
    Ok(Guest { folder, launcher, memory: MEMORY, root_image: None })
}

fn drive(id: &str, path: &Path, options: &str) -> Result<String, Error> {
    let whole = std::path::absolute(path).ok().and_then(|it| Some(it.to_str()?.replace(',', ",,")));
    let whole = whole.ok_or_else(|| Error::usage(format!("{} is not UTF-8", path.display())))?;
    Ok(format!("if=none,id={id},{options},file={whole}"))
}

/// By the magic number of qcow2, or the signature of a boot sector.
fn format(image: &Path) -> Result<&'static str, Error> {
    let refusal = |why: String| Error::usage(format!("--image {}: {why}", image.display()));
    let mut start = Vec::new();
    let read = File::open(image).and_then(|file| file.take(512).read_to_end(&mut start));
    read.map_err(|error| refusal(error.to_string()))?;
    match (start.starts_with(b"QFI\xfb"), start.get(510..)) {
        (true, _) => Ok("qcow2"),
        (_, Some([0x55, 0xaa])) => Ok("raw"),
        _ => Err(refusal(
            "neither qcow2 nor a raw disk with a boot sector; unpack or convert it first"
                .to_owned(),
        )),
    }
}
