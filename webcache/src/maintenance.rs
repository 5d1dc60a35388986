//! Maintains the home of a standalone WebCache: stores revocation lists and renews its certificate.

use std::path::Path;
use std::time::SystemTime;

use axep_certs::{Certificate, Identity};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::client::MAX_REPLY;
use crate::{Client, Error, WebCache};

/// How many listed hubs are asked to forward a renewal to the authority.
const HUBS_TRIED: usize = 3;

impl WebCache {
    /// Until `stop` is cancelled, writes each new revocation list into `home`, and renews the
    /// certificate there through the listed hubs.
    pub async fn keep_home(
        &self,
        identity: &Identity,
        home: &Path,
        stop: CancellationToken,
    ) -> Result<(), Error> {
        let client = Client::new(identity)?;
        let save = || {
            let saved = identity.trust().save_revocations(home);
            saved.unwrap_or_else(|error| tracing::warn!("{error}"));
        };
        let saving = async {
            let mut changes = identity.trust().changes();
            loop {
                changes.next().await;
                save();
            }
        };
        let renewing = async {
            loop {
                sleep(identity.member().renewal_pause()).await;
                if SystemTime::now() >= identity.member().renewal_due() {
                    self.renew(&client, identity, home).await;
                }
            }
        };
        tokio::select! {
            biased;
            () = stop.cancelled() => save(),
            () = saving => {}
            () = renewing => {}
        }
        Ok(())
    }

    async fn renew(&self, client: &Client, identity: &Identity, home: &Path) {
        let mut failure = "no hub is listed".to_owned();
        for hub in self.sample_hubs(HUBS_TRIED) {
            let renewed = async {
                let url = format!("https://{hub}/renew");
                let der = client.post(&url, identity.renewal_request(), MAX_REPLY).await?;
                Ok::<_, Error>(identity.renew(Certificate::from_der(der), home)?)
            };
            match renewed.await {
                Ok(()) => return tracing::info!("the certificate has been renewed"),
                Err(error) => failure = error.to_string(),
            }
        }
        let expires = humantime::format_rfc3339_seconds(identity.member().expires);
        tracing::warn!("the certificate expires at {expires} and cannot be renewed yet: {failure}");
    }
}
