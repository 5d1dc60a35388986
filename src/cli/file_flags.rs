//! The flags by which `publish`, `import` and `send` say how files are taken.

use clap::Args;

use crate::transfers::FileOptions;

#[derive(Args)]
pub struct FileFlags {
    /// Seed the files from where they are, without a snapshot. They must not change
    #[arg(long)]
    pub in_place: bool,
    /// Leave out what has this name, or this path inside the folder. It may have wildcards, and can be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Keep .DS_Store, Thumbs.db, recycle bins and their kin
    #[arg(long)]
    keep_litter: bool,
    /// Do not verify the ASC MHL or BagIt checksums that a folder carries
    #[arg(long)]
    skip_checksums: bool,
}

impl FileFlags {
    pub fn options(&self) -> FileOptions {
        let Self { exclude, keep_litter, skip_checksums, .. } = self;
        FileOptions {
            exclude: exclude.clone(),
            keep_litter: *keep_litter,
            skip_checksums: *skip_checksums,
        }
    }
}
