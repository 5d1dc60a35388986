//! Following channels, and the news that comes of it.

use serde::{Deserialize, Serialize};

use super::objects::the_one;
use super::{Error, ErrorKind, Node};
use crate::feed::Channel;
use crate::object::{Axoid, AxoidPattern, ObjectKey, Record, SignedRecord, time_text};
use crate::store::Followed;

/// A channel that is followed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Following {
    /// The member whose channel it is.
    pub publisher: String,
    /// The object, unless it is all that the member publishes.
    pub axoid: Option<Axoid>,
    /// Whether new versions are downloaded.
    pub download: bool,
    /// Its URL on a hub, if one is linked.
    pub feed: Option<String>,
}

/// A version or a withdrawal that a followed channel has announced.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NewsItem {
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// The member that signed it.
    pub publisher: String,
    /// Whether this withdraws the version.
    pub withdrawn: bool,
    /// Its first title.
    pub title: Option<String>,
    /// Bytes of content.
    pub size: Option<u64>,
    /// When it was signed, in RFC 3339.
    pub published: String,
    /// When this node heard of it, in RFC 3339.
    pub heard: String,
}

impl Node {
    /// Follows an object, a member, or the URL of either's channel. What is published from now on
    /// becomes news, and with `download` is fetched as well.
    pub async fn follow(
        &self,
        target: &str,
        from: Option<&str>,
        download: bool,
    ) -> Result<Following, Error> {
        let (channel, known) = self.find_channel(target, from).await?;
        let followed = Followed { member: channel.member, axoid: channel.axoid, download };
        self.start_following(&followed, &known).await?;
        let mut all = self.0.store.followed().await?.into_iter();
        let stored = all.find(|f| (&f.member, f.axoid) == (&followed.member, followed.axoid));
        Ok(self.describe(stored.unwrap_or(followed)))
    }

    /// Stops following what [`Node::follow`] was given.
    pub async fn unfollow(&self, target: &str, from: Option<&str>) -> Result<Following, Error> {
        let all = self.0.store.followed().await?;
        let is = |channel: &Channel| {
            all.iter().find(|f| f.member == channel.member && f.axoid == channel.axoid)
        };
        let whole =
            Channel::from_url(target).unwrap_or(Channel { member: target.to_owned(), axoid: None });
        let mut found = is(&whole);
        if let (None, Ok(pattern)) = (found, target.parse::<AxoidPattern>()) {
            let (lowest, highest) = pattern.bounds();
            let keys = all
                .iter()
                .filter(|f| from.is_none_or(|member| member == f.member))
                .filter_map(|f| {
                    let axoid = f.axoid.filter(|axoid| (lowest..=highest).contains(axoid))?;
                    Some(ObjectKey { member: f.member.clone(), axoid })
                });
            let key = the_one(&pattern, keys.collect())?;
            found = key.and_then(|key| is(&Channel { member: key.member, axoid: Some(key.axoid) }));
        }
        let missing =
            || Error::not_found(format!("{target:?} is not followed: `axep follow` lists what is"));
        let followed = found.ok_or_else(missing)?;
        self.0.store.unfollow(followed).await?;
        Ok(self.describe(followed.clone()))
    }

    /// Every channel that is followed.
    pub async fn following(&self) -> Result<Vec<Following>, Error> {
        Ok(self
            .0
            .store
            .followed()
            .await?
            .into_iter()
            .map(|followed| self.describe(followed))
            .collect())
    }

    /// Polls every followed channel now, and says what went wrong.
    pub async fn poll_feeds(&self) -> Vec<String> {
        self.0.follower.poll_all().await.iter().map(ToString::to_string).collect()
    }

    /// The latest news, newest first.
    pub async fn news(&self, limit: u32) -> Result<Vec<NewsItem>, Error> {
        let item = |(heard, record): (i64, Record)| NewsItem {
            axoid: record.axoid,
            version: record.version,
            withdrawn: record.withdrawn,
            title: record.metadata.first("title").map(str::to_owned),
            size: record.content.as_ref().map(|content| content.size),
            published: record.published_text(),
            heard: time_text(heard),
            publisher: record.member,
        };
        Ok(self.0.store.news(limit).await?.into_iter().map(item).collect())
    }

    /// Follows the object whose newest version this is.
    pub(super) async fn follow_object(&self, newest: &SignedRecord) -> Result<(), Error> {
        let (member, axoid) = (newest.record.member.clone(), Some(newest.record.axoid));
        let channel = Followed { member, axoid, download: false };
        self.start_following(&channel, std::slice::from_ref(newest)).await
    }

    /// Follows a channel that holds `known` now. If it is followed already, those are left to the
    /// poller, which may not have seen them yet.
    pub(super) async fn start_following(
        &self,
        channel: &Followed,
        known: &[SignedRecord],
    ) -> Result<(), Error> {
        let store = &self.0.store;
        let followed = store.followed().await?;
        let records = known.iter().map(|signed| &signed.record);
        let old: Vec<_> =
            records.filter(|record| !followed.iter().any(|f| f.covers(record))).collect();
        store.hear(&old, None).await?;
        Ok(store.follow(channel).await?)
    }

    /// The channel that `target` names, with the newest records that it holds.
    async fn find_channel(
        &self,
        target: &str,
        from: Option<&str>,
    ) -> Result<(Channel, Vec<SignedRecord>), Error> {
        let as_object = async |id: &str, from: Option<&str>| {
            let signed = self.resolve(id, from).await?.0.signed;
            Ok((
                Channel { member: signed.record.member.clone(), axoid: Some(signed.record.axoid) },
                vec![signed],
            ))
        };
        let member = match Channel::from_url(target) {
            Some(Channel { member, axoid: Some(axoid) }) => {
                return as_object(&axoid.to_string(), Some(&member)).await;
            }
            Some(channel) => channel.member,
            None if target.contains("://") => {
                let why = "this release follows only the network's own channels: give an AXOID or a member's name";
                return Err(Error::usage(why));
            }
            None => target.to_owned(),
        };
        let pattern = member.parse::<AxoidPattern>();
        // A short name such as "cafe" could also start an AXOID. The member comes first.
        if !matches!(pattern, Ok(AxoidPattern::Whole(_))) && axep_certs::check_name(&member).is_ok()
        {
            let (known, coverage) = self.0.overlay.history(&member, None).await?;
            if !known.is_empty()
                || self.who().await?.members.iter().any(|online| online.name == member)
            {
                return Ok((Channel { member, axoid: None }, known));
            }
            if pattern.is_err() {
                let kind = if coverage.silent.is_empty() {
                    ErrorKind::NotFound
                } else {
                    ErrorKind::Unavailable
                };
                let why = format!(
                    "no hub knows of a member {member:?}: `axep who` lists those that are online"
                );
                return Err(Error::new(kind, why));
            }
        }
        as_object(target, from).await
    }

    /// The URL of an object's channel.
    pub(super) fn object_feed(&self, key: ObjectKey, _open: bool) -> Option<String> {
        self.feed_url(&Channel { member: key.member, axoid: Some(key.axoid) })
    }

    /// The URL of a channel on this hub, or on one that is linked.
    fn feed_url(&self, channel: &Channel) -> Option<String> {
        let overlay = &self.0.overlay;
        let own = overlay.web_size().map(|_| crate::link::dialable(&overlay.address()));
        own.or_else(|| overlay.hubs().into_iter().next().map(|(_, at)| at))
            .map(|at| channel.url(&at))
    }

    fn describe(&self, Followed { member, axoid, download }: Followed) -> Following {
        let channel = Channel { member, axoid };
        Following { feed: self.feed_url(&channel), publisher: channel.member, axoid, download }
    }
}
