//! Opens a catalogue from a file, a folder or a URL.

use std::path::Path;
use std::time::Duration;

use axep_catalog::{Catalog, HarvestProgress, HarvestSelection, RemoteCatalog};
use axep_core::tasks::blocking;

use super::args::Import;
use crate::cli::output::{counted, progress_bar, size};
use crate::error::Error;
use crate::home::{Home, Setting};

/// A home and the `-c` values, which decide whether a URL is fetched through a proxy.
#[derive(Clone, Copy)]
pub struct ProxyConfig<'a> {
    pub home: &'a Path,
    pub settings: &'a [Setting],
}

pub async fn open(
    ProxyConfig { home, settings }: ProxyConfig<'_>,
    args: &Import,
    member: Option<String>,
) -> Result<Catalog, Error> {
    let file = args.file.clone();
    let options = args.options(member)?;
    let Some(url) = args.url() else {
        if args.selection != HarvestSelection::default() {
            return Err(Error::usage(
                "--from, --until, --set and --prefix need the URL of a repository",
            ));
        }
        return Ok(blocking(move || Catalog::open(&file, options)).await?);
    };
    let proxy = Home::proxy(home, settings)?;
    let spinner = progress_bar(0, "{spinner} {msg}");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let report = &|progress| {
        spinner.set_message(match progress {
            HarvestProgress::Records(records, None) => {
                format!("{} harvested", counted(records, "record"))
            }
            HarvestProgress::Records(records, Some(all)) => {
                format!("{records} of {all} records harvested")
            }
            HarvestProgress::Bytes(bytes) => format!("{} downloaded", size(bytes)),
            HarvestProgress::Waiting(wait) => {
                format!("retrying in {}", humantime::format_duration(wait))
            }
        })
    };
    let remote =
        RemoteCatalog { url, selection: args.selection.clone(), proxy: proxy.as_ref(), report };
    Ok(remote.open(options).await?)
}
