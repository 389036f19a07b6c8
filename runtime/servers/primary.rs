//! Finds the primary among a database's hosts, and follows it when another program promotes a standby.
//!
//! An *epoch* is the time during which one run of one server is the primary. A restart, a demotion and a promotion each
//! end it. Nothing that was learnt from the database in one epoch holds in the next, since the new primary may lack it.

use crate::error::{Code, Error, Result};
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

/// How long the hosts have to answer when a connection waits for them. It is below the limits on connecting.
const SEARCH_TIME: Duration = Duration::from_secs(4);
/// How long they have in the background, where a host that hangs must not hide another's promotion.
const WATCH_TIME: Duration = Duration::from_secs(1);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// How long the other hosts have to answer once one has said that it is a primary.
const RIVAL_TIME: Duration = Duration::from_millis(500);
/// For how long after two hosts have both taken writes the silence of one does not settle which is the primary.
const CONTEST_TIME: Duration = Duration::from_secs(30);
/// How long a call may go on after its epoch has ended. The call that notices a restart is on the new server already.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

pub enum Role {
    /// The server takes writes. Of two such servers, the one on the higher timeline was promoted from the other.
    Primary { timeline: u32 },
    /// The server takes writes, but also applies another server's, and has no replica of its own.
    WritableReplica,
    /// The server takes no writes, for this reason.
    Standby(&'static str),
    /// The server cannot keep the promises, for this reason.
    Unsafe(&'static str),
}

/// What a server says of itself.
pub struct Standing {
    pub role: Role,
    /// Tells this run of this server from any other.
    pub incarnation: String,
}

#[async_trait::async_trait]
pub trait Host: Send + Sync {
    type Connection: Send;
    type Purpose: Sync + ?Sized;

    /// Without a purpose, the connection is only asked for its standing.
    async fn connect(&self, purpose: Option<&Self::Purpose>) -> Result<Self::Connection>;

    async fn standing(connection: &mut Self::Connection) -> Result<Standing>;
}

struct Candidate<H: Host> {
    name: String,
    host: H,
    /// The connection on which the host was last asked for its standing.
    monitor: Mutex<Option<H::Connection>>,
}

impl<H: Host> Candidate<H> {
    async fn ask(&self) -> Result<Standing> {
        loop {
            let kept = self.monitor.lock().take();
            let is_old = kept.is_some();
            let mut connection = match kept {
                Some(connection) => connection,
                None => self.host.connect(None).await?,
            };
            match H::standing(&mut connection).await {
                Err(_) if is_old => {}
                standing => return standing.inspect(|_| *self.monitor.lock() = Some(connection)),
            }
        }
    }
}

#[derive(Default)]
struct State {
    epoch: Epoch,
    /// The primary's position among the hosts, and its incarnation.
    primary: Option<(usize, String)>,
}

pub struct Primary<H: Host> {
    candidates: Vec<Candidate<H>>,
    /// The database is only read, so a standby will do if it is the only host.
    is_read_only: bool,
    state: watch::Sender<State>,
    /// The highest timeline that a host has shown. A primary on a lower one was deposed, though it may still be running.
    timeline: AtomicU32,
    /// The last two hosts that took writes at once, and when.
    contest: Mutex<Option<([usize; 2], Instant)>>,
    on_new_epoch: Box<dyn Fn() + Send + Sync>,
}

impl<H: Host> Primary<H> {
    /// `on_new_epoch` runs before anything else can learn that an epoch has ended.
    pub fn new(
        hosts: impl IntoIterator<Item = (String, H)>,
        is_read_only: bool,
        on_new_epoch: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let candidates = hosts.into_iter().map(|(name, host)| Candidate { name, host, monitor: None.into() }).collect();
        Self {
            candidates,
            is_read_only,
            state: watch::Sender::default(),
            timeline: 0.into(),
            contest: None.into(),
            on_new_epoch: Box::new(on_new_epoch),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.state.borrow().epoch
    }

    /// The host that was last found to be the primary, if there are several.
    pub fn host(&self) -> Option<&str> {
        let (_, host) = self.current();
        host.filter(|_| self.has_several_hosts()).map(|host| self.candidates[host].name.as_str())
    }

    fn has_several_hosts(&self) -> bool {
        self.candidates.len() > 1
    }

    fn current(&self) -> (Epoch, Option<usize>) {
        let state = self.state.borrow();
        (state.epoch, state.primary.as_ref().map(|(host, _)| *host).or((!self.has_several_hosts()).then_some(0)))
    }

    /// Fails if the epoch has ended.
    pub fn check(&self, epoch: Epoch) -> Result<()> {
        if self.epoch() == epoch { Ok(()) } else { Err(replaced()) }
    }

    pub async fn ended(&self, epoch: Epoch) -> Error {
        drop(self.state.subscribe().wait_for(|state| state.epoch != epoch).await);
        replaced()
    }

    /// Returns a moment after the epoch has ended. A call that is still under way then may hang on the old primary.
    pub async fn outlived(&self, epoch: Epoch) -> Error {
        let error = self.ended(epoch).await;
        Box::pin(sleep(GRACE)).await;
        error
    }

    /// Takes in what was found by a look that began in `epoch`. A look from an earlier epoch changes nothing, and
    /// counts only if it agrees with what is known now. Gives the epoch to which the finding belongs.
    fn adopt(&self, epoch: Epoch, found: Option<(usize, String)>) -> Result<Epoch> {
        let mut now = None;
        self.state.send_if_modified(|state| {
            let is_same = state.primary.as_ref().map(|(_, run)| run) == found.as_ref().map(|(_, run)| run);
            if state.epoch != epoch {
                now = is_same.then_some(state.epoch);
                return false;
            }
            if let Some((host, _)) = found.as_ref().filter(|_| !is_same && self.has_several_hosts()) {
                tracing::info!("the primary is {}", self.candidates[*host].name);
            }
            let has_ended = std::mem::replace(&mut state.primary, found).is_some() && !is_same;
            if has_ended {
                (self.on_new_epoch)();
                state.epoch.0 += 1;
            }
            now = Some(state.epoch);
            has_ended
        });
        now.ok_or_else(replaced)
    }

    /// Gives the timeline of a server that may be used. A writable replica is used only if it has been so far.
    fn judge(&self, role: &Role, is_current: bool) -> Result<u32> {
        match role {
            Role::Primary { timeline } if self.timeline.fetch_max(*timeline, SeqCst) > *timeline => {
                Err(Code::ShardUnavailable.error(
                    "a standby of that server has been promoted; restart Shardwright if it is to be the primary again",
                ))
            }
            Role::Primary { timeline } => Ok(*timeline),
            Role::WritableReplica if is_current => Ok(0),
            Role::WritableReplica => Err(Code::ShardUnavailable.error("that server still replicates from another")),
            Role::Standby(_) if self.is_read_only && !self.has_several_hosts() => Ok(0),
            Role::Standby(cause) => Err(Code::ShardUnavailable.error(cause)),
            Role::Unsafe(cause) => Err(Code::ShardMisconfigured.error(cause)),
        }
    }

    /// Asks a connection that was made in `epoch` whether it still leads to the primary. If not, the epoch ends.
    pub async fn verify(&self, epoch: Epoch, connection: &mut H::Connection) -> Result<()> {
        let host = self.current().1.ok_or_else(replaced)?;
        self.verify_host(epoch, host, connection).await.map(drop)
    }

    async fn verify_host(&self, epoch: Epoch, host: usize, connection: &mut H::Connection) -> Result<Epoch> {
        let Standing { role, incarnation } = H::standing(connection).await?;
        let judged = self.judge(&role, true);
        let adopted = self.adopt(epoch, judged.is_ok().then_some((host, incarnation)));
        judged.and(adopted)
    }

    /// Gives the two hosts that take writes now, or that did a moment ago and of which one has merely fallen silent.
    fn contestants(&self, now: Option<[usize; 2]>, silent: &[usize]) -> Option<[usize; 2]> {
        let mut contest = self.contest.lock();
        let is_open = |(hosts, seen): &([usize; 2], Instant)| {
            seen.elapsed() < CONTEST_TIME && hosts.iter().any(|host| silent.contains(host))
        };
        *contest = now.map(|hosts| (hosts, Instant::now())).or(contest.filter(is_open));
        contest.map(|(hosts, _)| hosts)
    }

    /// Asks all the hosts, and adopts the one that is the primary.
    async fn search(&self, patience: Duration) -> Result<()> {
        let ((epoch, current), mut deadline) = (self.current(), Instant::now() + patience);
        let asks = self.candidates.iter().enumerate().map(async |(host, candidate)| (host, candidate.ask().await));
        let mut asks = FuturesUnordered::from_iter(asks);
        let mut refusals = vec![Code::ShardUnavailable.error("it does not answer"); self.candidates.len()];
        let mut silent = Vec::from_iter(0..self.candidates.len());
        let (mut primaries, mut is_deposed) = (Vec::new(), false);
        while let Ok(Some((host, standing))) = timeout_at(deadline, asks.next()).await {
            silent.retain(|other| *other != host);
            let (is_current, has_answered) = (current == Some(host), standing.is_ok());
            match standing.and_then(|standing| Ok((self.judge(&standing.role, is_current)?, standing.incarnation))) {
                Ok((timeline, incarnation)) => {
                    primaries.push((timeline, is_current, host, incarnation));
                    deadline = deadline.min(Instant::now() + RIVAL_TIME);
                }
                Err(refusal) => {
                    refusals[host] = refusal;
                    is_deposed |= is_current && has_answered;
                }
            }
        }
        primaries.sort();
        let name = |host: usize| &self.candidates[host].name;
        let Some((timeline, _, host, incarnation)) = primaries.pop() else {
            if is_deposed {
                let _ = self.adopt(epoch, None);
            }
            let is_for_good = refusals.iter().all(|refusal| refusal.code == Code::ShardMisconfigured);
            let causes = refusals.iter().enumerate().map(|(host, refusal)| format!("{}: {refusal}", name(host)));
            let code = if is_for_good { Code::ShardMisconfigured } else { Code::ShardUnavailable };
            return Err(code.error(format!("no host is the primary ({})", Vec::from_iter(causes).join("; "))));
        };
        let rival = primaries.iter().find(|rival| rival.0 == timeline && rival.3 != incarnation).map(|rival| rival.2);
        match self.contestants(rival.map(|rival| [rival.min(host), rival.max(host)]), &silent) {
            Some(hosts) => {
                let _ = self.adopt(epoch, None);
                let [one, other] = hosts.map(name);
                Err(Code::ShardUnavailable
                    .error(format!("both {one} and {other} take writes; make one of them read-only, or stop it")))
            }
            None => {
                // If the epoch has ended meanwhile, another search has been quicker.
                let _ = self.adopt(epoch, Some((host, incarnation)));
                Ok(())
            }
        }
    }

    async fn connect_to_current(&self, purpose: &H::Purpose) -> Result<(H::Connection, Epoch)> {
        let (epoch, Some(host)) = self.current() else { return Err(replaced()) };
        let connect = async {
            let mut connection = self.candidates[host].host.connect(Some(purpose)).await?;
            self.verify_host(epoch, host, &mut connection).await.map(|epoch| (connection, epoch))
        };
        tokio::select! {
            biased;
            connected = connect => connected,
            replaced = self.outlived(epoch), if self.has_several_hosts() => Err(replaced),
        }
    }

    /// Gives a connection to the primary. The caller bounds the wait.
    pub async fn connect(&self, purpose: &H::Purpose) -> Result<(H::Connection, Epoch)> {
        match self.connect_to_current(purpose).await {
            Err(_) if self.has_several_hosts() => {
                self.search(SEARCH_TIME).await?;
                self.connect_to_current(purpose).await
            }
            connected => connected,
        }
    }

    /// Notices a promotion even while the old primary hangs, or still takes writes. It never returns.
    pub async fn follow_promotions(&self) -> ! {
        loop {
            if !self.has_several_hosts() {
                std::future::pending::<()>().await;
            }
            let _ = self.search(WATCH_TIME).await;
            sleep(WATCH_INTERVAL).await;
        }
    }
}

fn replaced() -> Error {
    Code::ShardUnavailable.error("the database has just restarted or failed over")
}
