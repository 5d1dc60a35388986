//! Publishing, importing and withdrawing this member's objects.
//!
//! Every change becomes the next signed record of its object in `changes`, and is appended to the
//! member's log in one transaction. The consumer-only build leaves this module out.

mod audience;
mod changes;
mod collections;
mod derived;
mod grants;
mod import;
mod media;
mod media_type;
mod merge;
mod publish;
mod recovery;
mod service;
mod terms;

pub use audience::OPENED;
pub use import::{Batch, Catalogued, Claim, Imported, RowRefusal, RowWarning};
pub use media::MediaOptions;
pub use publish::{Draft, Published, Withdrawn};
pub use recovery::RecoveryDriver;
pub use service::PublishService;
pub use terms::TermsChange;
