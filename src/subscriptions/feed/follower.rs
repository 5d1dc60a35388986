//! Schedules the polls of followed channels and feeds: every period, sooner after a failure, and at
//! once on a hint.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_core::cbor;
use axep_core::object::{ObjectKey, Record, unix_time};
use axep_core::tasks::{Tasks, lock};
use axep_net::http::{AddressFilter, Egress};
use axep_store::{Followed, Store, StoreError};
use futures_util::{StreamExt, stream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::bookmark::{Bookmark, FeedStart};
use super::client::ChannelClient;
use super::poll::FeedPoll;
use super::{Channel, Feed, FeedError};
use crate::overlay::HintsFor;
use crate::overlay::{Interests, Overlay};

/// The limit on concurrent polls. Channels and external feeds each have their own, because external
/// feeds may be slow.
const MAX_CONCURRENT_POLLS: usize = 8;

/// The interval between the starts of routine polls, which keeps them to a quarter of a hub's rate
/// limit.
const POLL_SPACING: Duration = Duration::from_millis(20);

/// The pause between two polls of one channel on hints, which arrive constantly during an import.
const HINT_PAUSE: Duration = Duration::from_millis(500);

/// If more objects of one publisher are followed, its channel is read first to learn which of them
/// a hint is about.
const MAX_POLLED_PER_HINT: usize = 8;

/// Something that is followed, and how its polling goes.
pub struct SubscriptionStatus {
    pub feed: Feed,
    pub download: bool,
    /// The title of an external feed.
    pub title: Option<String>,
    /// When it was last read without a failure in this run, in seconds since 1970.
    pub polled: Option<i64>,
    /// Why the last poll failed.
    pub error: Option<String>,
}

struct Subscription {
    id: u64,
    feed: Feed,
    /// Whoever polls the feed holds its one permit.
    poll_lock: Semaphore,
    hinted: Notify,
    ended: CancellationToken,
    health: Mutex<PollHealth>,
}

/// The outcome of the recent polls, as [`SubscriptionStatus`] reports it.
#[derive(Clone, Default)]
struct PollHealth {
    polled: Option<i64>,
    error: Option<String>,
}

/// Follows channels and feeds on behalf of a node.
pub struct Follower {
    hubs: ChannelClient,
    external: Egress,
    overlay: Arc<Overlay>,
    store: Store,
    period: Duration,
    /// The subscriptions, by [`Feed::target`].
    subscriptions: Mutex<HashMap<String, Arc<Subscription>>>,
    channel_slots: Semaphore,
    external_slots: Semaphore,
    next_routine: Mutex<Instant>,
    /// Fires after a poll, which may have found something to fetch.
    pub polled: Notify,
    tasks: Tasks,
}

fn bookmark(followed: &Followed) -> Result<Bookmark, StoreError> {
    cbor::decode_trusted(&followed.bookmark).map_err(StoreError::damaged)
}

fn add_interest(interests: &mut Interests, feed: &Feed) -> bool {
    match feed {
        Feed::Channel(Channel::Log { member, .. }) => interests.publishers.insert(member.clone()),
        Feed::Channel(Channel::Query(query)) => interests.queries.insert(query.to_string()),
        Feed::External(_) => false,
    }
}

impl Follower {
    /// A follower that reads channels from the linked hubs, or from `own_address` if that is a hub's.
    pub fn new(
        identity: &axep_certs::Identity,
        own_address: Option<&str>,
        period: Duration,
        overlay: Arc<Overlay>,
        store: Store,
        tasks: Tasks,
        guard: Arc<AddressFilter>,
    ) -> Result<Self, String> {
        let external =
            Egress::new(Some(guard)).and_then(|egress| egress.with_proxy(overlay.proxy()));
        Ok(Self {
            hubs: ChannelClient::new(identity, own_address, overlay.clone())?,
            external: external.map_err(|error| error.to_string())?,
            overlay,
            store,
            period,
            subscriptions: Mutex::default(),
            channel_slots: Semaphore::new(MAX_CONCURRENT_POLLS),
            external_slots: Semaphore::new(MAX_CONCURRENT_POLLS),
            next_routine: Mutex::new(Instant::now()),
            polled: Notify::new(),
            tasks,
        })
    }

    /// Resumes the stored subscriptions.
    pub async fn start(self: &Arc<Self>) -> Result<(), StoreError> {
        for followed in self.store.followed(None).await? {
            match Feed::from_target(&followed.target) {
                Some(feed) => drop(self.subscribe(followed.id, feed)),
                None => tracing::error!("{:?} cannot be followed", followed.target),
            }
        }
        self.tasks.spawn_critical("hint receiver", self.clone().act_on_hints());
        Ok(())
    }

    /// Follows `feed`, and returns whether it is new. For an existing subscription, this can still
    /// turn on `download` and request the backlog.
    pub async fn follow(
        self: &Arc<Self>,
        feed: &Feed,
        download: bool,
        start: FeedStart,
    ) -> Result<bool, StoreError> {
        let mark = cbor::encode(&Bookmark::new(Some(start)));
        let followed = self.store.follow(&feed.target(), download, &mark, None).await?;
        let (subscription, is_new) = self.subscribe(followed.id, feed.clone());
        if !is_new && start == FeedStart::Backlog {
            let _permit = subscription.poll_lock.acquire().await;
            self.store.set_bookmark(followed.id, &mark, true).await?;
            subscription.hinted.notify_one();
        } else if download && matches!(feed, Feed::Channel(Channel::Log { axoid: Some(_), .. })) {
            // Whoever asks for an object's versions wants the one that has just been announced too.
            let _permit = subscription.poll_lock.acquire().await;
            self.store.download_announced(&followed).await?;
            self.polled.notify_one();
        }
        Ok(is_new)
    }

    /// Follows the object whose newest version is `known`, without asking anybody.
    pub async fn follow_object(self: &Arc<Self>, known: &Record) -> Result<(), StoreError> {
        let feed = Feed::Channel(Channel::of(known.key()));
        if self.id_of(&feed).is_none() {
            let mark = cbor::encode(&Bookmark::new(None));
            let followed = self.store.follow(&feed.target(), false, &mark, Some(known)).await?;
            self.subscribe(followed.id, feed);
        }
        Ok(())
    }

    /// Follows the parts of a collection from now on.
    pub async fn follow_parts(self: &Arc<Self>, collection: &ObjectKey) -> Result<(), StoreError> {
        self.follow(&Feed::parts_of(collection), false, FeedStart::Now).await.map(drop)
    }

    pub async fn unfollow(self: &Arc<Self>, feed: &Feed) -> Result<(), StoreError> {
        let Some(subscription) = self.find(feed) else { return Ok(()) };
        subscription.ended.cancel();
        let _permit = subscription.poll_lock.acquire().await;
        let stored = self.store.unfollow(subscription.id).await;
        let mut subscriptions = lock(&self.subscriptions);
        subscriptions.remove(&feed.target());
        self.overlay.hints().watch(HintsFor::Channels, |interests| {
            *interests = Interests::default();
            subscriptions.values().for_each(|other| _ = add_interest(interests, &other.feed));
            true
        });
        drop(subscriptions);
        // If the database still has the subscription, it is resumed.
        stored.inspect_err(|_| drop(self.subscribe(subscription.id, feed.clone())))
    }

    fn find(&self, feed: &Feed) -> Option<Arc<Subscription>> {
        lock(&self.subscriptions).get(&feed.target()).cloned()
    }

    /// The id under which `feed` is stored, if it is followed.
    pub fn id_of(&self, feed: &Feed) -> Option<u64> {
        self.find(feed).map(|subscription| subscription.id)
    }

    /// Everything that is followed, or the one with this id.
    pub async fn list(&self, id: Option<u64>) -> Result<Vec<SubscriptionStatus>, StoreError> {
        let all = self.store.followed(id).await?;
        let subscriptions = lock(&self.subscriptions);
        let describe = |followed: &Followed| {
            let subscription = subscriptions.get(&followed.target)?;
            let PollHealth { polled, error } = lock(&subscription.health).clone();
            let feed = subscription.feed.clone();
            let title = bookmark(followed).ok()?.title;
            Some(SubscriptionStatus { feed, download: followed.download, title, polled, error })
        };
        Ok(all.iter().filter_map(describe).collect())
    }

    /// Polls `feed` now, if it is followed.
    pub async fn poll(&self, feed: &Feed) -> Result<(), FeedError> {
        match self.find(feed) {
            Some(subscription) => self.poll_once(&subscription, true).await,
            None => Ok(()),
        }
    }

    /// Polls everything once, and returns what went wrong.
    pub async fn poll_all(&self) -> Vec<FeedError> {
        let mut all: Vec<_> = lock(&self.subscriptions).values().cloned().collect();
        let is_channel = |one: &Arc<Subscription>| matches!(one.feed, Feed::Channel(_));
        let mut failures = Vec::new();
        if all.iter().any(is_channel)
            && let Err(no_hub) = self.overlay.await_hub().await
        {
            failures.push(no_hub.into());
            all.retain(|one| !is_channel(one));
        }
        let poll = async |subscription: Arc<Subscription>| {
            self.wait_for_poll_slot().await;
            self.poll_once(&subscription, true).await.err()
        };
        let polls: Vec<_> = all.into_iter().map(poll).collect();
        let mut polls = stream::iter(polls).buffer_unordered(2 * MAX_CONCURRENT_POLLS);
        while let Some(failure) = polls.next().await {
            failures.extend(failure);
        }
        failures
    }

    fn subscribe(self: &Arc<Self>, id: u64, feed: Feed) -> (Arc<Subscription>, bool) {
        let mut subscriptions = lock(&self.subscriptions);
        if let Some(known) = subscriptions.get(&feed.target()) {
            return (known.clone(), false);
        }
        self.overlay.hints().watch(HintsFor::Channels, |interests| add_interest(interests, &feed));

        let subscription = Arc::new(Subscription {
            id,
            feed,
            poll_lock: Semaphore::new(1),
            hinted: Notify::new(),
            ended: CancellationToken::new(),
            health: Mutex::default(),
        });
        subscriptions.insert(subscription.feed.target(), subscription.clone());
        let ended = subscription.ended.clone();
        let polling = self.clone().keep_polling(subscription.clone());
        self.tasks.spawn(async move { _ = ended.run_until_cancelled(polling).await });
        (subscription, true)
    }

    async fn wait_for_poll_slot(&self) {
        let start = {
            let mut next = lock(&self.next_routine);
            *next = Instant::now().max(*next) + POLL_SPACING;
            *next - POLL_SPACING
        };
        sleep_until(start).await;
    }

    async fn keep_polling(self: Arc<Self>, subscription: Arc<Subscription>) {
        let mut due = Instant::now();
        let mut failures = 0u32;
        loop {
            let routine = async {
                sleep_until(due).await;
                self.wait_for_poll_slot().await;
            };
            let is_routine = tokio::select! {
                () = routine => true,
                () = subscription.hinted.notified() => false,
            };
            match Box::pin(self.poll_once(&subscription, is_routine)).await {
                Ok(()) if is_routine => {
                    due = Instant::now() + self.period;
                    failures = 0;
                }
                Ok(()) => {}
                Err(error) => {
                    if failures == 0 && !matches!(error, FeedError::Overlay(_)) {
                        tracing::warn!("{error}");
                    }
                    let pause = Duration::from_secs(1 << failures.min(20)).min(self.period);
                    let again = Instant::now() + pause.mul_f64(rand::random_range(0.5..=1.0));
                    due = if is_routine { again } else { due.min(again) };
                    failures += 1;
                }
            }
            if !is_routine {
                sleep(HINT_PAUSE).await;
            }
        }
    }

    async fn poll_once(
        &self,
        subscription: &Subscription,
        read_all_pages: bool,
    ) -> Result<(), FeedError> {
        let poll = async {
            let _permit = subscription.poll_lock.acquire().await;
            let slots = match subscription.feed {
                Feed::Channel(_) => &self.channel_slots,
                Feed::External(_) => &self.external_slots,
            };
            let _slot = slots.acquire().await;
            let Some(followed) = self.store.followed(Some(subscription.id)).await?.pop() else {
                return Ok(());
            };
            let mut feed_poll =
                FeedPoll { store: &self.store, bookmark: bookmark(&followed)?, followed };
            match &subscription.feed {
                Feed::External(url) => feed_poll.external(&self.external, url).await,
                Feed::Channel(log @ Channel::Log { .. }) => feed_poll.log(&self.hubs, log).await,
                Feed::Channel(query) => feed_poll.query(&self.hubs, query, read_all_pages).await,
            }
        };
        let outcome = subscription.ended.run_until_cancelled(poll).await.unwrap_or(Ok(()));
        self.polled.notify_one();
        let mut health = lock(&subscription.health);
        *health = match &outcome {
            Ok(()) => PollHealth { polled: Some(unix_time()), error: None },
            Err(error) => PollHealth { polled: health.polled, error: Some(error.to_string()) },
        };
        outcome
    }

    async fn act_on_hints(self: Arc<Self>) {
        loop {
            let hint = self.overlay.hints().next(HintsFor::Channels).await;
            let mut objects = BTreeMap::<String, HashMap<_, _>>::new();
            for one in lock(&self.subscriptions).values() {
                match &one.feed {
                    Feed::Channel(Channel::Log { member, axoid })
                        if hint.publishers.contains(member) =>
                    {
                        match axoid {
                            Some(axoid) => {
                                let of_member = objects.entry(member.clone()).or_default();
                                of_member.insert(*axoid, one.clone());
                            }
                            None => one.hinted.notify_one(),
                        }
                    }
                    Feed::Channel(Channel::Query(query))
                        if hint.queries.contains(&query.to_string()) =>
                    {
                        one.hinted.notify_one();
                    }
                    _ => {}
                }
            }
            for (member, followed) in objects {
                if followed.len() <= MAX_POLLED_PER_HINT {
                    followed.values().for_each(|one| one.hinted.notify_one());
                } else if let Err(error) = self.narrow_hint(member, &followed).await {
                    tracing::debug!("a hint is left to polling: {error}");
                }
            }
            sleep(HINT_PAUSE / 5).await;
        }
    }

    /// Reads the head of a member's channel, and wakes the subscriptions of the objects that have
    /// news in it.
    async fn narrow_hint(
        &self,
        member: String,
        followed: &HashMap<axep_core::object::Axoid, Arc<Subscription>>,
    ) -> Result<(), FeedError> {
        for (_, signed) in self.hubs.head(&Channel::Log { member, axoid: None }).await?.entries {
            let Some(one) = followed.get(&signed.record.axoid) else { continue };
            let heard = self.store.announced(one.id, None).await?;
            if heard.values().all(|known| *known < signed.record.precedence()) {
                one.hinted.notify_one();
            }
        }
        Ok(())
    }
}
