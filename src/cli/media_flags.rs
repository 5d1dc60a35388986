//! The flags by which `publish`, `import` and `describe` say what is taken from pictures, sound and video.

use clap::Args;

use crate::publishing::MediaOptions;

#[derive(Args)]
pub struct MediaFlags {
    /// Make no thumbnail or preview, now or later, and remove those of the previous version
    #[arg(long)]
    no_preview: bool,
    /// Make them automatically, in place of any that were turned off or given earlier
    #[arg(long, conflicts_with = "no_preview")]
    auto_preview: bool,
    /// Publish the position at which a picture was taken
    #[arg(long)]
    gps: bool,
}

impl MediaFlags {
    pub fn options(&self) -> MediaOptions {
        MediaOptions {
            previews: (self.no_preview || self.auto_preview).then_some(self.auto_preview),
            gps: self.gps,
        }
    }
}
