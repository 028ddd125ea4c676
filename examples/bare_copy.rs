//! The limit of any back end on one core: copying random blocks of 256 MiB to or from 32 buffers, with
//! no rings and no SCSI. `scripts/bench` runs it, as `bare_copy read|write BYTES SECONDS`.

use std::error::Error;
use std::hint::black_box;
use std::time::{Duration, Instant};

use memmap2::{Advice, MmapMut};

const DISK: usize = 256 << 20;
const BUFFERS: usize = 32;

fn main() -> Result<(), Box<dyn Error>> {
    let words = Vec::from_iter(std::env::args().skip(1));
    let [work, size, seconds] = &words[..] else {
        return Err("usage: bare_copy read|write BYTES SECONDS".into());
    };
    let (writes, size, time) =
        (work == "write", size.parse::<usize>()?, Duration::try_from_secs_f64(seconds.parse()?)?);
    if !(1..=DISK / BUFFERS).contains(&size) {
        return Err("BYTES is from 1 to 8 MiB".into());
    }
    let (mut disk, mut buffers) = (MmapMut::map_anon(DISK)?, MmapMut::map_anon(BUFFERS * size)?);
    // As a memory LUN has, once it is written.
    disk.advise(Advice::HugePage).ok();
    disk.fill(1);
    buffers.fill(2);

    let (mut random, mut copies, start) = (oorandom::Rand32::new(1), 0, Instant::now());
    while start.elapsed() < time {
        let blocks = [(); BUFFERS].map(|()| random.rand_range(0..(DISK / size) as u32) as usize);
        blocks.iter().for_each(|block| _ = black_box(disk[block * size]));
        for (block, buffer) in blocks.iter().zip(buffers.chunks_mut(size)) {
            let block = &mut disk[block * size..][..size];
            if writes { block.copy_from_slice(buffer) } else { buffer.copy_from_slice(block) }
        }
        black_box((&mut disk, &mut buffers));
        copies += BUFFERS;
    }
    println!("{:.0}", copies as f64 / start.elapsed().as_secs_f64());
    Ok(())
}
