//! The flags by which `publish` and `import` say who may have the files, and when.

use clap::Args;

use crate::publishing::TermsChange;

#[derive(Args)]
pub struct TermsArgs {
    /// Let every member find it, and give its files only to those with a licence
    #[arg(long, conflicts_with = "open")]
    licensed: bool,
    /// Give its files without a licence, whatever the previous version or `publish.licensed` says
    #[arg(long, conflicts_with = "licensed")]
    unlicensed: bool,
    /// Let nobody download it before this date, RFC 3339 instant or span from now. `none` lifts that
    #[arg(long, value_name = "TIME")]
    not_before: Option<String>,
    /// Let nobody download it after this date, RFC 3339 instant or span from now. `none` lifts that
    #[arg(long, value_name = "TIME")]
    expires: Option<String>,
    /// Let this member seed it, without a licence and ahead of an embargo. Can be repeated; replaces the previous list
    #[arg(long, value_name = "MEMBER")]
    distributor: Vec<String>,
    /// Remove the previous version's distributors
    #[arg(long, conflicts_with = "distributor")]
    no_distributors: bool,
    /// Let licensees seed to each other. Every member can then see who has it
    #[arg(long)]
    share: bool,
    /// Keep licensees from learning of each other again
    #[arg(long, conflicts_with = "share")]
    no_share: bool,
}

impl TermsArgs {
    pub fn change(&self) -> TermsChange {
        let has_distributors = self.no_distributors || !self.distributor.is_empty();
        TermsChange {
            licensed: (self.licensed || self.unlicensed).then_some(self.licensed),
            not_before: self.not_before.clone(),
            expires: self.expires.clone(),
            distributors: has_distributors.then(|| self.distributor.clone()),
            shared: (self.share || self.no_share).then_some(self.share),
        }
    }
}
