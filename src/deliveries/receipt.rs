//! Handing out receipts, and checking one without a node.

use axep_core::document::{Receipt, SealedDocument};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Deliveries;
use crate::error::Error;
use crate::membership::offline_verifier;

/// A receipt with its proof.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SignedReceipt {
    /// What the recipient has signed.
    #[serde(flatten)]
    pub receipt: Receipt,
    /// The receipt as a file, which [`verify_receipt`] checks.
    pub text: String,
}

/// Checks the text of a receipt against the certificate of a network's authority, in PEM.
///
/// It shows that the holder of the named member's key has signed the receipt. It knows of no
/// revocation.
pub fn verify_receipt(text: &str, authority: &str) -> Result<Receipt, Error> {
    let verifier = offline_verifier(authority)?;
    let verified = SealedDocument::from_text(text).and_then(|sealed| sealed.verify(&verifier));
    verified.map_err(|error| Error::failed(format!("the receipt is not valid: {error}")))
}

impl Deliveries {
    /// The receipt for a delivery. `member` names the recipient, if there are several.
    pub async fn receipt(&self, id: &str, member: Option<&str>) -> Result<SignedReceipt, Error> {
        let mut entries = self.entries(id).await?;
        let recipients =
            Vec::from_iter(entries.iter().map(|entry| entry.status.to.clone())).join(", ");
        entries.retain(|entry| member.is_none_or(|member| entry.status.to == member));
        if let [first, .., last] = &entries[..]
            && first.status.id != last.status.id
        {
            return Err(Error::usage(format!(
                "each part has its own receipt: name one, such as {}",
                first.status.id
            )));
        }
        let [entry] = &entries[..] else {
            return Err(Error::usage(format!(
                "that delivery is for {recipients}: choose one with --member"
            )));
        };
        let Some(sealed) = &entry.receipt else {
            let state = entry.status.state.as_str();
            return Err(Error::not_found(format!(
                "{} has given no receipt: the delivery is {state}",
                entry.status.to
            )));
        };
        let receipt = sealed.decode_unverified().map_err(axep_store::StoreError::damaged)?;
        Ok(SignedReceipt { receipt, text: sealed.to_text() })
    }
}
