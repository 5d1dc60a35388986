//! The URLs at which hubs serve channels.

use axep_core::object::ObjectKey;
use axep_net::link::dialable;

use crate::overlay::Overlay;
use crate::subscriptions::feed::{Channel, Params};

/// The URL of an object's channel: for an open one on a port for outsiders, if there is one.
pub fn object_feed(overlay: &Overlay, key: ObjectKey, open: bool) -> Option<String> {
    let path = Channel::of(key).path(&Params::default());
    let public = overlay.hubs_public_ports().pop().or_else(|| overlay.public_port());
    public
        .filter(|_| open)
        .map(|at| format!("http://{at}{path}"))
        .or_else(|| on_hub(overlay, &path))
}

/// The URL of a path on this hub, or on one that is linked.
pub fn on_hub(overlay: &Overlay, path: &str) -> Option<String> {
    let own = overlay.web_size().map(|_| dialable(&overlay.address()));
    let at = own.or_else(|| overlay.hubs().into_iter().next().map(|(_, at)| at))?;
    Some(format!("https://{at}{path}"))
}
