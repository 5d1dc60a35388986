//! The methods of [`Node`] for licences, deliveries and takedowns. Each delegates to one part.

use std::time::Duration;

use super::Node;
use crate::deliveries::{Accept, DeliveryStatus, SignedReceipt};
#[cfg(feature = "full")]
use crate::deliveries::{NewDelivery, Sent};
use crate::error::Error;
use crate::licensing::{LicenceRequest, LicenceStatus, NewRequest, TakenDown};
#[cfg(feature = "full")]
use crate::licensing::{LicenceTerms, NewLicence, NewTakedown, ReportBy, ReportRow};
use crate::transfers::Transfer;

/// Buying and receiving.
impl Node {
    /// Asks an object's publisher for a licence. The request reaches it whenever it is next online.
    pub async fn request_licence(&self, request: NewRequest) -> Result<LicenceRequest, Error> {
        self.0.licensing.request(request).await
    }

    /// The requests that this member has made or got, oldest first.
    pub async fn requests(&self) -> Result<Vec<LicenceRequest>, Error> {
        self.0.licensing.requests().await
    }

    /// A request, by its ID or a prefix of that. It is returned as soon as it has been answered, or
    /// else after `timeout`.
    pub async fn request(&self, id: &str, timeout: Duration) -> Result<LicenceRequest, Error> {
        self.0.licensing.await_request(id, timeout).await
    }

    /// The licences that this member has given or holds, for all objects or for one.
    pub async fn licences(&self, object: Option<&str>) -> Result<Vec<LicenceStatus>, Error> {
        self.0.licensing.licences(object).await
    }

    /// The deliveries from and to this member, one for each recipient, oldest first. With an ID or a
    /// prefix of one, only those of that delivery.
    pub async fn deliveries(&self, id: Option<&str>) -> Result<Vec<DeliveryStatus>, Error> {
        self.0.deliveries.list(id).await
    }

    /// Accepts a delivery, and starts its download. The node signs the receipt once all files are
    /// verified, and [`Node::deliveries`] then shows the delivery as received.
    pub async fn accept(&self, id: &str, accept: Accept) -> Result<Transfer, Error> {
        self.0.deliveries.accept(id, accept).await
    }

    /// Declines a delivery to this member.
    pub async fn decline_delivery(&self, id: &str, reason: &str) -> Result<DeliveryStatus, Error> {
        self.0.deliveries.decline(id, reason.to_owned()).await
    }

    /// The receipt for a delivery. `member` names the recipient, if there are several.
    pub async fn receipt(&self, id: &str, member: Option<&str>) -> Result<SignedReceipt, Error> {
        self.0.deliveries.receipt(id, member).await
    }

    /// The objects that the authority has taken down, oldest first.
    pub fn takedowns(&self) -> Vec<TakenDown> {
        self.0.licensing.takedowns()
    }
}

/// Selling and sending.
#[cfg(feature = "full")]
impl Node {
    /// Approves a request, and gives its licence.
    pub async fn approve(&self, id: &str, terms: LicenceTerms) -> Result<LicenceRequest, Error> {
        self.0.licensing.approve(id, &terms).await
    }

    /// Declines a request.
    pub async fn decline_request(&self, id: &str, reason: &str) -> Result<LicenceRequest, Error> {
        self.0.licensing.decline(id, reason.to_owned()).await
    }

    /// Gives a licence unasked.
    pub async fn add_licence(&self, licence: NewLicence) -> Result<LicenceStatus, Error> {
        let given = self.0.licensing.add_licence(licence).await?;
        let holder = [given.member.clone()].into();
        Ok(LicenceStatus {
            warning: self.0.publisher.unknown_readers(&holder).await.warning(&holder),
            ..given
        })
    }

    /// Revokes all licences that a member has for an object, and returns those that this node knows.
    pub async fn revoke_licences(
        &self,
        id: &str,
        member: &str,
    ) -> Result<Vec<LicenceStatus>, Error> {
        self.0.licensing.revoke_licences(id, member).await
    }

    /// Offers files or an object to named members, whether or not they are online.
    pub async fn send(&self, delivery: NewDelivery) -> Result<Sent, Error> {
        self.0.deliveries.send(delivery).await
    }

    /// Ends a delivery for those of its recipients that have not completed it.
    pub async fn cancel_delivery(&self, id: &str) -> Result<Vec<DeliveryStatus>, Error> {
        self.0.deliveries.cancel(id).await
    }

    /// This member's licences and the completed downloads of its objects.
    pub async fn report(&self, by: Option<ReportBy>) -> Result<Vec<ReportRow>, Error> {
        self.0.licensing.report(by).await
    }

    /// Takes one object of any member off the network, for good. Only the authority's node can, unless
    /// an offline authority has signed the takedown.
    pub async fn take_down(&self, takedown: NewTakedown) -> Result<TakenDown, Error> {
        let authority = self.0.membership.register().map(|register| &register.authority);
        self.0.licensing.take_down(takedown, authority).await
    }
}
