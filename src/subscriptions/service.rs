//! Following: finding the channel or feed that the operator means, and listing what is followed.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use axep_core::object::{Axoid, AxoidPattern, ObjectKey, format_rfc3339};
use axep_core::tasks::Tasks;
use axep_proto::messages::Participant;
use axep_store::{Store, is_bucket_url};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::destination::FollowDestination;
use super::urls::on_hub;
use crate::completion::run_to_completion;
use crate::error::{Error, ErrorKind};
use crate::overlay::Overlay;
use crate::search::{SearchService, single_match};
use crate::subscriptions::feed::{
    Channel, Feed, FeedError, FeedStart, Follower, SubscriptionStatus,
};

/// What to follow. Give either `target` or `query`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Follow {
    /// An AXOID or a prefix of one, a member's name, a channel's URL or path, or the URL of an RSS
    /// or Atom feed.
    pub target: Option<String>,
    /// The object's publisher, if several claim the AXOID.
    pub from: Option<String>,
    /// A query, as text.
    pub query: Option<String>,
    /// Fetch what it announces.
    pub download: bool,
    /// Whether what is there already counts as news. By default it does in an external feed, and
    /// does not in a channel.
    pub backlog: Option<bool>,
    /// Follow a URL or a channel's path even if it cannot be read now.
    pub unchecked: bool,
    /// With `download`: a folder to copy the files into, by its absolute path, or the `s3://` URL of a
    /// prefix. A new version replaces the last one there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub out: Option<PathBuf>,
    /// Let those copies replace other files of the same name too.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub force: bool,
}

impl Follow {
    /// Follows an object, a member or a URL.
    pub fn new(target: impl ToString) -> Self {
        Self { target: Some(target.to_string()), ..Self::default() }
    }

    /// Follows every object that matches a query.
    pub fn query(query: &str) -> Self {
        Self { query: Some(query.to_owned()), ..Self::default() }
    }
}

/// A channel or an external feed that is followed.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Following {
    /// What it is, for people.
    pub title: String,
    /// A channel's path, which is the same on every node. An external feed has none.
    pub channel: Option<String>,
    /// The member whose channel it is.
    pub publisher: Option<String>,
    /// The object, unless it is all that the member publishes.
    pub axoid: Option<Axoid>,
    /// The query whose channel it is.
    pub query: Option<String>,
    /// Whether what it announces is downloaded.
    pub download: bool,
    /// An external feed's URL, or a channel's on a hub if one is linked.
    pub feed: Option<String>,
    /// A channel's secret URL on this node's API port, for an ordinary feed reader.
    pub reader: Option<String>,
    /// When it was last read since the node started, in RFC 3339.
    pub polled: Option<String>,
    /// Why the last poll failed.
    pub error: Option<String>,
    /// The folder into which its downloads are copied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub out: Option<PathBuf>,
}

/// What a [`Follow`] names.
enum FollowTarget<'a> {
    /// A feed that its form alone identifies.
    Feed(Feed),
    /// A member's name or an AXOID, which has to be looked up.
    Name(&'a str),
}

fn not_followed(what: &str) -> Error {
    Error::not_found(format!("{what:?} is not followed: `axep follow` lists what is"))
}

impl Follow {
    fn parse(&self) -> Result<FollowTarget<'_>, Error> {
        let target = match (self.target.as_deref().map(str::trim), &self.query) {
            (None, Some(query)) => {
                return Ok(FollowTarget::Feed(Feed::Channel(Channel::Query(query.parse()?))));
            }
            (Some(target), None) => target,
            _ => return Err(Error::usage("give either an AXOID, a member or a URL, or a query")),
        };
        let feed = match target.parse::<Url>() {
            _ if target.starts_with('/') => Feed::from_target(target),
            Ok(url) if ["http", "https"].contains(&url.scheme()) => {
                Some(Feed::External(url.into()))
            }
            _ if target.contains("://") || target.starts_with("magnet:") => None,
            _ => return Ok(FollowTarget::Name(target)),
        };
        let why = "give an AXOID, a member's name, or the http or https URL of a feed";
        feed.map(FollowTarget::Feed)
            .ok_or_else(|| Error::usage(format!("{target:?} cannot be followed: {why}")))
    }
}

/// Parses an external feed's URL as a channel's, if it has that form.
fn as_channel_url(feed: &Feed) -> Option<(Url, Channel)> {
    let Feed::External(url) = feed else { return None };
    let url = url.parse().ok()?;
    Channel::from_url(&url).map(|channel| (url, channel))
}

/// What this member follows, and the news that has arrived.
#[derive(Clone)]
pub struct Subscriptions {
    pub follower: Arc<Follower>,
    pub store: Store,
    pub overlay: Arc<Overlay>,
    pub search: SearchService,
    pub tasks: Tasks,
}

impl Subscriptions {
    /// Follows a channel or an external feed.
    pub async fn follow(&self, follow: Follow) -> Result<Following, Error> {
        if let Some(out) = follow
            .out
            .as_ref()
            .filter(|out| !follow.download || out.is_relative() && !is_bucket_url(out))
        {
            return Err(Error::usage(format!(
                "give {} as an absolute path, and with --download",
                out.display()
            )));
        }
        let feed = match follow.parse()? {
            FollowTarget::Feed(feed) => self.recognise(feed).await,
            FollowTarget::Name(name) => {
                Feed::Channel(self.find_channel(name, follow.from.as_deref()).await?)
            }
        };
        let collection = match feed.object() {
            Some(key) if !follow.unchecked && self.may_have_parts(&key).await => Some(key),
            _ => None,
        };
        let service = self.clone();
        run_to_completion(&self.tasks, async move {
            let follower = &service.follower;
            let parts = collection.as_ref().map(|key| (Feed::parts_of(key), Some(key.axoid)));
            if let Some(out) = &follow.out {
                for (feed, collection) in parts.iter().cloned().chain([(feed.clone(), None)]) {
                    let destination = FollowDestination {
                        target: feed.target(),
                        out: out.clone(),
                        force: follow.force,
                        collection,
                    };
                    destination.save(&service.store).await?;
                }
            }
            let is_new_external =
                matches!(feed, Feed::External(_)) && follower.id_of(&feed).is_none();
            let start = if follow.backlog.unwrap_or(is_new_external) {
                FeedStart::Backlog
            } else {
                FeedStart::Now
            };
            if follower.follow(&feed, follow.download, start).await? && !follow.unchecked {
                match follower.poll(&feed).await {
                    Ok(()) | Err(FeedError::Incomplete(_)) => {}
                    Err(error) => {
                        service.stop_following(&feed).await?;
                        let why = format!("{error}; nothing new is followed");
                        return Err(Error::new(ErrorKind::Unavailable, why));
                    }
                }
            }
            if let Some((parts, _)) = parts
                && follower.follow(&parts, follow.download, start).await?
            {
                // A poll that fails now is repeated.
                let _ = follower.poll(&parts).await;
            }
            service.following_of(&feed).await
        })
        .await
    }

    /// Whether an object has parts, or has no files and so may be waiting for its first.
    async fn may_have_parts(&self, key: &ObjectKey) -> bool {
        match self.search.resolve(&key.axoid.to_string(), Some(&key.member)).await {
            Ok((found, _)) if found.signed.record.content.is_none() => true,
            Ok((_, None)) => self.search.parts(key).await.is_ok_and(|parts| !parts.is_empty()),
            _ => false,
        }
    }

    async fn stop_following(&self, feed: &Feed) -> Result<(), Error> {
        for feed in feed.object().map(|key| Feed::parts_of(&key)).iter().chain([feed]) {
            self.follower.unfollow(feed).await?;
            FollowDestination::remove(&self.store, &feed.target()).await?;
        }
        Ok(())
    }

    /// Stops following what [`Node::follow`](crate::Node::follow) was given.
    pub async fn unfollow(&self, follow: Follow) -> Result<Following, Error> {
        let is_followed = |feed: &Feed| self.follower.id_of(feed).is_some();
        let feed = match follow.parse()? {
            FollowTarget::Feed(feed) if is_followed(&feed) => feed,
            FollowTarget::Feed(feed) => {
                as_channel_url(&feed).map_or(feed, |(_, channel)| Feed::Channel(channel))
            }
            FollowTarget::Name(name) => {
                match Feed::Channel(Channel::Log { member: name.to_owned(), axoid: None }) {
                    member if is_followed(&member) => member,
                    _ => self.followed_object(name, follow.from.as_deref()).await?,
                }
            }
        };
        if !is_followed(&feed) {
            return Err(not_followed(&follow.target.or(follow.query).unwrap_or_default()));
        }
        let service = self.clone();
        let following = self.following_of(&feed).await?;
        run_to_completion(&self.tasks, async move { service.stop_following(&feed).await }).await?;
        Ok(following)
    }

    /// Everything that is followed, oldest first.
    pub async fn following(&self) -> Result<Vec<Following>, Error> {
        let all = self.follower.list(None).await?;
        let of_parts = HashSet::<_>::from_iter(
            all.iter().filter_map(|one| Some(Feed::parts_of(&one.feed.object()?).target())),
        );
        let destinations = self.store.ledger::<FollowDestination>(Default::default()).await?;
        let describe = |one: SubscriptionStatus| {
            let target = one.feed.target();
            let out = destinations.iter().find(|it| it.target == target).map(|it| it.out.clone());
            (!of_parts.contains(&target)).then(|| Following { out, ..self.describe(one) })
        };
        Ok(all.into_iter().filter_map(describe).collect())
    }

    /// Polls everything that is followed now, and returns what went wrong.
    pub async fn poll_feeds(&self) -> Vec<String> {
        self.follower.poll_all().await.iter().map(ToString::to_string).collect()
    }

    /// The members that are online.
    async fn online(&self) -> Result<Vec<Participant>, Error> {
        let (members, _) = self.overlay.who().await?;
        Ok(members)
    }

    async fn following_of(&self, feed: &Feed) -> Result<Following, Error> {
        let missing = || not_followed(&feed.target());
        let id = self.follower.id_of(feed).ok_or_else(missing)?;
        let out = FollowDestination::of(&self.store, &feed.target()).await?.map(|it| it.out);
        Ok(Following {
            out,
            ..self.describe(self.follower.list(Some(id)).await?.pop().ok_or_else(missing)?)
        })
    }

    async fn followed_object(&self, id: &str, from: Option<&str>) -> Result<Feed, Error> {
        let pattern: AxoidPattern = id.parse().map_err(|_| not_followed(id))?;
        let (lowest, highest) = pattern.bounds();
        let key = |one: SubscriptionStatus| one.feed.object();
        let keys = self.follower.list(None).await?.into_iter().filter_map(key).filter(|key| {
            (lowest..=highest).contains(&key.axoid) && from.is_none_or(|from| from == key.member)
        });
        let key = single_match(&pattern, keys.collect())?.ok_or_else(|| not_followed(id))?;
        Ok(Feed::Channel(Channel::of(key)))
    }

    /// The channel behind a URL on one of this network's nodes. Any other stays an external feed,
    /// even if it has the same form.
    async fn recognise(&self, feed: Feed) -> Feed {
        let Some((url, channel)) = as_channel_url(&feed) else { return feed };
        let at = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port_or_known_default().unwrap_or(0)
        );
        let overlay = &self.overlay;
        let linked = overlay.hubs().into_iter().map(|(_, address)| address);
        let mut known = linked.chain(overlay.hubs_public_ports()).chain(overlay.public_port());
        let is_ours = match &channel {
            Channel::Log { member, axoid: Some(axoid) } => {
                self.search.resolve(&axoid.to_string(), Some(member)).await.is_ok()
            }
            _ if known.any(|address| address == at) => true,
            _ => self.online().await.is_ok_and(|members| members.iter().any(|m| m.address == at)),
        };
        if is_ours { Feed::Channel(channel) } else { feed }
    }

    /// The channel of the member or the object that `name` stands for.
    async fn find_channel(&self, name: &str, from: Option<&str>) -> Result<Channel, Error> {
        let pattern = name.parse::<AxoidPattern>();
        // A short name such as "cafe" could also start an AXOID. The member comes first.
        if !matches!(pattern, Ok(AxoidPattern::Whole(_))) && axep_certs::check_name(name).is_ok() {
            let (known, coverage) = self.overlay.history(name, None).await?;
            if !known.is_empty() || self.online().await?.iter().any(|m| m.name == name) {
                return Ok(Channel::Log { member: name.to_owned(), axoid: None });
            }
            if pattern.is_err() {
                let kind = if coverage.silent.is_empty() {
                    ErrorKind::NotFound
                } else {
                    ErrorKind::Unavailable
                };
                let why = "`axep who` lists those that are online";
                return Err(Error::new(kind, format!("no hub knows of a member {name:?}: {why}")));
            }
        }
        Ok(Channel::of(self.search.resolve(name, from).await?.0.signed.record.key()))
    }

    fn describe(
        &self,
        SubscriptionStatus { feed, download, title, polled, error }: SubscriptionStatus,
    ) -> Following {
        let target = feed.target();
        let external = Following {
            title: title.unwrap_or_else(|| target.clone()),
            channel: None,
            publisher: None,
            axoid: None,
            query: None,
            download,
            feed: Some(target.clone()),
            reader: None,
            polled: polled.map(format_rfc3339),
            out: None,
            error,
        };
        let Feed::Channel(channel) = feed else { return external };
        let title = channel.to_string();
        let feed = on_hub(&self.overlay, &target);
        let following = Following { title, feed, channel: Some(target), ..external };
        match channel {
            Channel::Log { member, axoid } => {
                Following { publisher: Some(member), axoid, ..following }
            }
            Channel::Query(query) => Following { query: Some(query.to_string()), ..following },
        }
    }
}
