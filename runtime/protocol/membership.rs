//! Lets several coordinators share one log.
//!
//! Each run of a process joins the log as a *node*, under a number that is never used again. It is a *member* until it
//! leaves or is *expelled*, and the log takes a write only from a member. So an expulsion arbitrates every outcome of
//! that node at once: each of its decisions is in the log already, or never will be.
//!
//! A transaction's serial names its node. To the others, all of a member's transactions are in flight, and none of a
//! departed node's are. [`super::recovery`] and [`super::cleanup`] then work as they do for one coordinator, though any
//! number of nodes may run them at once.
//!
//! A departed node may have been only frozen, with branches open. So a node that hears of a departure closes its gates,
//! and opens each only after it has *fenced* the shard, by ending that node's connections, and has swept it. A new
//! connection first shows whose it is, and then asks the log whether that node is a member: the fence or the question
//! catches it.
//!
//! Before it serves a request, a node asks the log for the version of the state that all nodes share, and catches up
//! with it. A commit that leaves a branch to recovery says so there before it replies, so no node's read can miss it.
//!
//! The oldest member is the *leader*. It does the work that only one node may do, and takes over the sagas of those
//! that have departed. It changes only when it departs itself, and so can no longer write.
//!
//! Time decides only when to expel. A wrong guess costs a restart of that node, and nothing else.

use crate::ids::NodeId;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Members {
    pub present: BTreeSet<NodeId>,
    /// The highest node number that had been given out when the list was read.
    pub last: NodeId,
}

impl Members {
    /// Says whether a node has departed. A node that joined after this list was read does not count as departed.
    pub fn has_departed(&self, node: NodeId) -> bool {
        node <= self.last && !self.present.contains(&node)
    }

    /// Whether any node has departed since `earlier` was read, perhaps one that joined after that.
    pub fn has_lost_any_since(&self, earlier: &Self) -> bool {
        let joined = (self.last.0 - earlier.last.0) as usize;
        self.present.len() < earlier.present.len() + joined
    }

    pub fn leader(&self) -> NodeId {
        self.present.first().copied().unwrap_or_default()
    }

    /// The node that runs a saga which `starter` has started.
    pub fn heir(&self, starter: NodeId) -> NodeId {
        if self.has_departed(starter) { self.leader() } else { starter }
    }

    /// Whether `own` must leave the transactions of `node` to that node.
    pub fn is_other_member(&self, own: NodeId, node: NodeId) -> bool {
        node != own && !self.has_departed(node)
    }
}

/// Finds the members that have fallen silent. It counts its own polls of the log instead of time, so neither an outage
/// of the log nor a freeze of its own node counts against the others.
pub struct Watchman {
    patience: u32,
    /// Each member's last heartbeat, and how many polls have shown that same value.
    seen: BTreeMap<NodeId, (i64, u32)>,
}

impl Watchman {
    pub fn new(patience: u32) -> Self {
        Self { patience, seen: BTreeMap::new() }
    }

    /// Starts the counts again. Call it after a poll of the log has failed.
    pub fn forget(&mut self) {
        self.seen.clear();
    }

    /// Gives the members to expel, each with its last heartbeat. A member that is still there is given again after the
    /// same number of polls.
    pub fn look(&mut self, beats: BTreeMap<NodeId, i64>) -> Vec<(NodeId, i64)> {
        let count = |(node, beat)| {
            let same = self.seen.get(&node).filter(|(last, looks)| *last == beat && *looks < self.patience);
            (node, (beat, same.map_or(0, |(_, looks)| looks + 1)))
        };
        self.seen = beats.into_iter().map(count).collect();
        self.seen
            .iter()
            .filter(|(_, (_, looks))| *looks == self.patience)
            .map(|(node, (beat, _))| (*node, *beat))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(present: &[u32], last: u32) -> Members {
        Members { present: present.iter().copied().map(NodeId).collect(), last: NodeId(last) }
    }

    #[test]
    fn a_node_that_came_and_went_unseen_counts_as_lost() {
        let earlier = members(&[1, 3], 3);
        assert!(!members(&[1, 3, 4], 4).has_lost_any_since(&earlier));
        assert!(members(&[1, 3], 4).has_lost_any_since(&earlier));
        assert!(members(&[1, 4], 4).has_lost_any_since(&earlier));
    }

    #[test]
    fn only_a_departed_nodes_sagas_go_to_the_leader() {
        let heirs = [0, 1, 2, 3, 4, 5].map(|starter| members(&[2, 4], 4).heir(NodeId(starter)).0);
        assert_eq!(heirs, [2, 2, 2, 2, 4, 5]);
    }

    #[test]
    fn silence_counts_only_while_the_log_answers() {
        let mut watchman = Watchman::new(2);
        let look = |watchman: &mut Watchman, beat| watchman.look([(NodeId(1), 7), (NodeId(2), beat)].into());
        assert_eq!([look(&mut watchman, 1), look(&mut watchman, 2)], [[], []]);
        watchman.forget();
        assert_eq!([look(&mut watchman, 3), look(&mut watchman, 4)], [[], []]);
        assert_eq!(look(&mut watchman, 5), [(NodeId(1), 7)]);
    }
}
