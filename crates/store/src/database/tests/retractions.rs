use axep_core::fixture::{signed_version, signed_withdrawal};
use axep_core::object::{Record, SignedRecord};

use super::Fixture;
use crate::sql::Sql;
use crate::{Collection, LogRange};

impl Fixture {
    fn changed(&self, title: &str, version: u32, change: impl FnOnce(&mut Record)) -> SignedRecord {
        let mut record = signed_version(&self.studio, title, version).record;
        change(&mut record);
        SignedRecord::sign(record, &self.studio).unwrap()
    }

    fn restricted(&self, title: &str, version: u32) -> SignedRecord {
        self.changed(title, version, |record| record.restrict(["buyer".to_owned()].into()))
    }

    /// How many of the records `reader` may see.
    async fn visible_to(&self, reader: &str) -> usize {
        let latest = LogRange::Latest { before: None };
        self.store.visible_entries(reader, "studio", None, latest, 9, 9999).await.unwrap().len()
    }
}

#[tokio::test]
async fn a_restriction_outlives_its_lease_and_log_and_is_current_again_only_when_it_is_sent() {
    let fixture = Fixture::new().await;
    let open = signed_version(&fixture.studio, "a", 1);
    let narrowed = fixture.restricted("a", 2);
    let before = fixture.append(1, 0, vec![open.clone(), narrowed.clone()]).await;
    let ended = fixture.store.end_lease("studio", &[]).await.unwrap();
    assert_eq!((ended.objects, ended.live, ended.retractions), (1, 0, before.retractions));

    assert_eq!(fixture.append(2, 0, vec![open]).await.live, 0);
    assert!(fixture.current(Collection::Published).await.is_empty());
    assert_eq!(fixture.visible_to("rival").await, 0);
    assert_eq!(fixture.append(2, 1, vec![narrowed]).await.live, 1);
    assert_eq!(fixture.current(Collection::Published).await, ["a 2"]);
}

#[tokio::test]
async fn retractions_from_another_hub_retire_what_they_outrank_and_give_the_same_digest() {
    let [north, south] = [Fixture::new().await, Fixture::new().await];
    let by = &north.studio;
    let versions = ["a", "b", "c", "d"].map(|title| signed_version(by, title, 1));
    let retractions =
        [signed_withdrawal(by, "a", 1), north.restricted("b", 2), north.restricted("c", 2)];
    let ahead = north.append(1, 0, [&versions[..], &retractions].concat()).await;
    // The publisher has lost its data, and used the second version of c for something else.
    south.append(2, 0, [&versions[..], &[signed_version(by, "c", 2)]].concat()).await;

    let page = north.store.retractions_after("studio", 0, 9, 9999).await.unwrap();
    let rest = north.store.retractions_after("studio", page[0].0, 9, 9999).await.unwrap();
    assert_eq!((page.len(), rest.len()), (3, 2));
    let keys = versions.map(|signed| signed.record.key());
    assert_eq!(north.store.retractions_of(&keys[2..], 9999).await.unwrap().len(), 1);

    for _ in 0..2 {
        let log = south.store.merge_retractions("studio", &retractions, 9).await.unwrap().unwrap();
        assert_eq!((log.retractions, log.live, log.position.seq), (ahead.retractions, 1, 5));
        assert_eq!(south.current(Collection::Published).await, ["d 1"]);
    }
    // A database of release 1c93347 has no digest.
    Sql::new("UPDATE logs SET retractions = NULL").execute(&south.store.writer).await.unwrap();
    assert_eq!(south.store.logs().await.unwrap()[0].1.retractions, ahead.retractions);
}

#[tokio::test]
async fn a_record_with_an_unknown_feature_hides_its_object_and_does_not_block_the_log() {
    let fixture = Fixture::new().await;
    let later = fixture.changed("a", 2, |record| record.requires = vec!["embargo".into()]);
    let [a, b] = ["a", "b"].map(|title| signed_version(&fixture.studio, title, 1));
    assert_eq!(fixture.append(1, 0, vec![a, later, b]).await.position.seq, 3);
    assert_eq!(fixture.current(Collection::Published).await, ["b 1"]);
    assert_eq!((fixture.visible_to("buyer").await, fixture.visible_to("studio").await), (1, 3));
}
