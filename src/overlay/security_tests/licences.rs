//! Licences that do not count, hubs that forge or withhold, and members that send too much.

use std::time::Duration;

use axep_certs::{Identity, Role};
use axep_core::cbor;
use axep_core::document::{Licence, LicenceRevocation, SealedDocument, Takedown};
use axep_core::fixture::TestNetwork;
use axep_core::frame::{Frame, Function};
use axep_core::object::{Axoid, Digest, unix_time};
use axep_core::time::unix_millis;
use axep_proto::mail::{Envelope, LicensingMessage, Message};
use axep_proto::messages::{BulletinPage, BulletinRequest, MailRequest, MailResponse};
use axep_store::{AuditAction, AuditFilter, LedgerFilter, Store};

use super::super::BareMember;
use super::client::TestClient;
use super::{Scenario, fetch, licensed, linked, wait};
use crate::downloads::Get;
use crate::licensing::{NewLicence, NewRequest, RequestState};
use crate::transfers::GivenLicence;

fn licence_for(member: &str, axoid: Axoid) -> Licence {
    Licence {
        publisher: "acme".into(),
        axoid,
        title: None,
        member: member.into(),
        grant: None,
        issued_ms: unix_millis(),
        until: None,
        last_version: None,
        early: false,
        tag: Digest(rand::random()),
    }
}

/// Has the hub give a licence, and returns it as its holder gets it.
async fn give(network: &Scenario, axoid: Axoid, member: &str) -> SealedDocument {
    let new = NewLicence { id: axoid.to_string(), member: member.into(), ..NewLicence::default() };
    network.hub.node.add_licence(new).await.unwrap();
    let store = Store::open(&network.home("acme").join("axep.db")).await.unwrap();
    let given = store.ledger::<GivenLicence>(LedgerFilter::object(axoid).with(member)).await;
    given.unwrap().remove(0).sealed
}

#[tokio::test]
async fn no_seeder_takes_a_forged_borrowed_ended_or_revoked_licence() {
    let network = Scenario::new().await;
    let hub = &network.hub.node;
    let seeder = linked(network.leaf("seeder", &network.address()).await).await;
    let film = network.publish(hub, "film", licensed()).await;
    let other = network.publish(hub, "other", licensed()).await;
    assert_eq!(fetch(&seeder, Get::new(film.axoid)).await.error, None);
    let hash = film.info_hash.unwrap();
    let seeds = [hub.status().listen, seeder.status().listen];

    let publisher = Identity::load(network.home("acme")).unwrap();
    // A hub is the member with the most trust.
    let thief = network.member("thief", Role::Hub);
    let wanted = licence_for("thief", film.axoid);
    let sign = |licence, signer| SealedDocument::sign(&licence, signer).unwrap();
    let genuine = give(&network, film.axoid, "buyer").await;
    let namesake = TestNetwork::new().member("acme", Role::Hub);
    let invalid = [
        ("borrowed", genuine.clone()),
        ("altered", SealedDocument { body: cbor::encode(&wanted), ..genuine.clone() }),
        ("self-made", sign(wanted.clone(), &thief)),
        ("in its own name", sign(Licence { publisher: "thief".into(), ..wanted.clone() }, &thief)),
        ("of another network", sign(wanted.clone(), &namesake)),
        ("for another object", sign(licence_for("thief", other.axoid), &publisher)),
        ("ended", sign(Licence { until: Some(unix_time()), ..wanted.clone() }, &publisher)),
        ("for earlier versions", sign(Licence { last_version: Some(0), ..wanted }, &publisher)),
    ];
    let thief = TestClient::new(&network, Some(thief.clone()));
    let buyer = TestClient::new(&network, Some(network.member("buyer", Role::Consumer)));
    for seed in seeds {
        assert!(buyer.joins_with(&genuine, seed, hash).await);
        for (kind, licence) in &invalid {
            assert!(!thief.joins_with(licence, seed, hash).await, "a licence {kind} counts");
        }
        assert!(!thief.joins_swarm(seed, hash).await);
    }

    hub.revoke_licences(&film.axoid.to_string(), "buyer").await.unwrap();
    for seed in seeds {
        wait("it is shut out", async || !buyer.joins_with(&genuine, seed, hash).await).await;
        assert!(!buyer.joins_swarm(seed, hash).await);
    }
    seeder.stop().await;
    drop(seeder);
    let alone = network.leaf("seeder", "127.0.0.1:1").await;
    assert!(!buyer.joins_with(&genuine, alone.status().listen, hash).await);
    let renewed = Licence { member: "buyer".into(), ..licence_for("", film.axoid) };
    assert!(buyer.joins_with(&sign(renewed, &publisher), alone.status().listen, hash).await);
}

#[tokio::test]
async fn a_hub_cannot_forge_a_takedown_a_revocation_or_a_message() {
    let network = Scenario::new().await;
    let hub = &network.hub.node;
    let film = network.publish(hub, "film", licensed()).await;
    let given: Licence = give(&network, film.axoid, "buyer").await.decode_unverified().unwrap();
    let liar = network.member("liar", Role::Hub);
    let takedown = Takedown {
        publisher: "acme".into(),
        axoid: film.axoid,
        time: unix_time(),
        reason: String::new(),
    };
    let revocation = |publisher: &str| {
        let through_ms = i64::MAX;
        let revocation =
            LicenceRevocation { publisher: publisher.into(), tag: given.tag, through_ms };
        SealedDocument::sign(&revocation, &liar).unwrap()
    };
    let own = revocation("liar");
    let documents =
        vec![SealedDocument::sign(&takedown, &liar).unwrap(), revocation("acme"), own.clone()];
    let mut link =
        BareMember::link(network.member("liar", Role::Leaf), &network.address()).await.unwrap();
    let page = cbor::encode(&BulletinPage { documents, next: None });
    link.connection.send(&Frame::generic(1, Function::BULLETINS, page)).await.unwrap();
    let all = cbor::encode(&BulletinRequest { have: Default::default(), after: None, key: None });
    let mut kept = Vec::new();
    wait("its own revocation is kept", async || {
        kept = link.ask::<BulletinPage>(Function::BULLETINS, all.clone()).await.unwrap().documents;
        !kept.is_empty()
    })
    .await;
    assert_eq!(Vec::from_iter(kept.iter().map(SealedDocument::digest)), [own.digest()]);
    assert!(hub.takedowns().is_empty() && !hub.licences(None).await.unwrap()[0].revoked);

    let forged = request(&link.identity, "buyer", film.axoid, String::new());
    assert!(post(&mut link, vec![forged]).await.is_err());
    assert!(hub.requests().await.unwrap().is_empty());
}

fn request(signer: &Identity, from: &str, axoid: Axoid, note: String) -> SealedDocument {
    let request = LicensingMessage::Request { nonce: rand::random(), axoid, grant: None, note };
    let message = cbor::encode(&Message::Licensing(request));
    let envelope =
        Envelope { from: from.into(), to: "acme".into(), sent_ms: unix_millis(), message };
    SealedDocument::sign(&envelope, signer).unwrap()
}

async fn post(link: &mut BareMember, messages: Vec<SealedDocument>) -> Result<(), String> {
    let posting =
        link.ask::<MailResponse>(Function::MAIL, cbor::encode(&MailRequest::Post(messages)));
    posting.await.map(drop).map_err(|error| error.to_string())
}

#[tokio::test]
async fn a_member_that_floods_a_publisher_with_requests_shuts_out_only_itself() {
    let network = Scenario::new().await;
    let hub = &network.hub.node;
    let film = network.publish(hub, "film", licensed()).await.axoid;
    let pest = network.member("pest", Role::Consumer);
    let mut link = BareMember::link(pest.clone(), &network.address()).await.unwrap();
    post(&mut link, vec![request(&pest, "pest", film, "x".repeat(2001))]).await.unwrap();
    for _ in 0..7 {
        let batch = (0..30).map(|_| request(&pest, "pest", film, String::new()));
        post(&mut link, batch.collect()).await.unwrap();
    }
    let mut refusals = AuditFilter::default();
    refusals.action = Some(AuditAction::Refused);
    wait("the rest is refused", async || {
        hub.audit(refusals.clone()).await.unwrap().iter().map(|it| it.count).sum::<u64>() >= 11
    })
    .await;
    assert_eq!(hub.requests().await.unwrap().len(), 200);

    let buyer = linked(network.leaf("buyer", &network.address()).await).await;
    let id = buyer.request_licence(NewRequest::new(film)).await.unwrap().id;
    wait("it has arrived", async || hub.request(&id, Duration::ZERO).await.is_ok()).await;
    assert_eq!(hub.request(&id, Duration::ZERO).await.unwrap().state, RequestState::Pending);
}
