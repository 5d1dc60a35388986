//! The URLs at which hubs serve channels.

use axep_net::link::dialable;

use crate::overlay::Overlay;

/// The URL of a path on this hub, or on one that is linked.
pub fn on_hub(overlay: &Overlay, path: &str) -> Option<String> {
    let own = overlay.mesh_size().map(|_| dialable(&overlay.address()));
    let at = own.or_else(|| overlay.hubs().into_iter().next().map(|(_, at)| at))?;
    Some(format!("https://{at}{path}"))
}
