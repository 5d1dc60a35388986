//! Content to move, and the check of each copy.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::harness::{Sandbox, random_bytes};
use crate::libtorrent::lt_peer;
use crate::process::create;

const MIB: u64 = 1 << 20;

/// A file or folder at `seed/film`, and its torrent.
pub struct Work {
    pub sandbox: Sandbox,
    pub bytes: u64,
    pub torrent: String,
}

impl Work {
    /// One file. `args` go to `axep torrent create`.
    pub fn file(bytes: u64, args: &[&str]) -> Self {
        let sandbox = Sandbox::new();
        let mut file = File::create(sandbox.write("seed/film", "")).unwrap();
        for start in (0..bytes).step_by(MIB as usize) {
            file.write_all(&random_bytes(start, MIB.min(bytes - start) as usize)).unwrap();
        }
        Self::of(sandbox, bytes, args)
    }

    /// Files of 1 to 8 KiB, a hundred to a folder.
    pub fn folder(files: u64) -> Self {
        let sandbox = Sandbox::new();
        let size = |number| 1024 + number * 2311 % 7168;
        for number in 0..files {
            let path = format!("seed/film/{}/{number}", number / 100);
            sandbox.write(&path, random_bytes(number, size(number) as usize));
        }
        Self::of(sandbox, (0..files).map(size).sum(), &[])
    }

    fn of(sandbox: Sandbox, bytes: u64, args: &[&str]) -> Self {
        let torrent = sandbox.path("film.torrent");
        create(&sandbox.path("seed/film"), &torrent, args);
        sync();
        Self { sandbox, bytes, torrent }
    }

    /// Fills the free memory with cached files, as on any machine that has run for a while. A virtual
    /// one gives free pages to its host, and getting them back costs up to two seconds a GiB.
    /// The original is read last, so that every contestant's seed finds it in memory.
    pub fn warm(&self) {
        let memory = fs::read_to_string("/proc/meminfo").unwrap();
        let free = memory.lines().find_map(|line| line.strip_prefix("MemFree:")).unwrap();
        let free: u64 = free.trim_end_matches("kB").trim().parse().unwrap();
        let mut hole = File::options();
        let hole = hole.read(true).append(true).create(true).open(self.sandbox.path("hole"));
        let mut hole = hole.unwrap();
        let end = hole.seek(SeekFrom::End(0)).unwrap();
        hole.set_len(end + 1024 * free).unwrap();
        let mut chunk = vec![0; MIB as usize];
        while hole.read(&mut chunk).unwrap() > 0 {}
        for original in files(self.original().as_ref()) {
            io::copy(&mut File::open(original).unwrap(), &mut io::sink()).unwrap();
        }
    }

    /// The folder that holds the original.
    pub fn dir(&self) -> String {
        self.sandbox.path("seed")
    }

    pub fn original(&self) -> String {
        self.sandbox.path("seed/film")
    }

    /// Compares copies with the original and clears them away, so that no later run pays for them.
    /// Folders are only moved aside, since ext4 is slow to make files just after deleting many.
    pub fn check(&self, copies: impl IntoIterator<Item = impl AsRef<Path>>) {
        let originals = files(self.original().as_ref());
        for copy in copies {
            let copy = copy.as_ref();
            let copied = files(copy);
            assert_eq!(copied.len(), originals.len(), "in {copy:?}");
            for (copied, original) in copied.iter().zip(&originals) {
                assert_eq!(copied.strip_prefix(copy), original.strip_prefix(self.original()));
                assert!(same(copied, original), "{copied:?} differs from the original");
            }
            let aside = self.sandbox.path(&format!("checked{}", rand::random::<u64>()));
            if copy.is_dir() { fs::rename(copy, aside) } else { fs::remove_file(copy) }.unwrap();
        }
        sync();
    }
}

/// libtorrent with the fastest settings that we know.
pub fn baseline(args: &[&str]) -> Command {
    lt_peer(&[args, &["--tuned"]].concat())
}

/// Waits until the disk has all that was written.
pub fn sync() {
    assert!(Command::new("sync").status().unwrap().success());
}

/// The number in a line such as `done 3.5`.
pub fn figure(line: &str) -> f64 {
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

/// The same as seconds.
pub fn seconds(line: &str) -> Duration {
    Duration::from_secs_f64(figure(line))
}

fn files(root: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
    entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path()).collect()
}

fn same(one: &Path, other: &Path) -> bool {
    let files = [one, other].map(|it| File::open(it).unwrap());
    let mut chunks = [vec![], vec![]];
    loop {
        for (file, chunk) in files.iter().zip(&mut chunks) {
            chunk.clear();
            file.take(MIB / 4).read_to_end(chunk).unwrap();
        }
        if chunks[0] != chunks[1] || chunks[0].is_empty() {
            return chunks[0] == chunks[1];
        }
    }
}
