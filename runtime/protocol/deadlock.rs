//! Chooses the transactions to abort so that all others can go on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub struct Waits<Node> {
    /// The waiter needs all of these to end, because they hold locks that it wants.
    pub all: BTreeSet<Node>,
    /// The waiter needs any one of these to end, because they hold all the connections of a pool.
    pub any: BTreeSet<Node>,
}

impl<Node> Default for Waits<Node> {
    fn default() -> Self {
        Self { all: BTreeSet::new(), any: BTreeSet::new() }
    }
}

/// The wait-for graph. A node without an entry waits for nothing. Higher nodes are younger.
pub type Graph<Node> = BTreeMap<Node, Waits<Node>>;

/// Removes the nodes whose waits will end by themselves, and those that nobody waits for.
fn keep_the_stuck<Node: Ord + Clone>(graph: &mut Graph<Node>) {
    loop {
        let awaited: BTreeSet<_> = graph.values().flat_map(|waits| waits.all.iter().chain(&waits.any)).collect();
        let is_stuck = |Waits { all, any }: &Waits<Node>| {
            all.iter().any(|other| graph.contains_key(other))
                || (!any.is_empty() && any.iter().all(|other| graph.contains_key(other)))
        };
        let free = graph.iter().filter(|(node, waits)| !awaited.contains(node) || !is_stuck(waits));
        let free: Vec<_> = free.map(|(node, _)| node.clone()).collect();
        if free.is_empty() {
            return;
        }
        free.iter().for_each(|node| drop(graph.remove(node)));
    }
}

fn shortest_cycle_through<'a, Node: Ord>(graph: &'a Graph<Node>, start: &'a Node) -> Option<Vec<&'a Node>> {
    let (mut came_from, mut queue) = (BTreeMap::new(), VecDeque::from([start]));
    while let Some(node) = queue.pop_front() {
        let Waits { all, any } = &graph[node];
        let pool_is_stuck = any.iter().all(|other| graph.contains_key(other));
        for next in all.iter().chain(any.iter().filter(|_| pool_is_stuck)).filter(|next| graph.contains_key(next)) {
            if next == start {
                return Some(std::iter::successors(Some(node), |node| came_from.get(node).copied()).collect());
            }
            came_from.entry(next).or_insert_with(|| {
                queue.push_back(next);
                node
            });
        }
    }
    None
}

/// Gives each victim with its cycle. Short cycles go first: a longer one often passes through
/// transactions that only queue for a lock, and whose abort would free nothing.
pub fn victims<Node: Ord + Clone>(mut graph: Graph<Node>, can_abort: impl Fn(&Node) -> bool) -> Vec<(Node, Vec<Node>)> {
    let mut victims = Vec::new();
    loop {
        keep_the_stuck(&mut graph);
        let cycles = graph.keys().rev().filter_map(|node| shortest_cycle_through(&graph, node));
        let Some(cycle) = cycles.min_by_key(Vec::len) else { return victims };
        let cycle: Vec<_> = cycle.into_iter().cloned().collect();
        let youngest = cycle.iter().filter(|node| can_abort(node)).max().cloned();
        graph.remove(youngest.as_ref().unwrap_or(&cycle[0]));
        victims.extend(youngest.map(|victim| (victim, cycle)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `1>23` waits for both 2 and 3, and `1?23` for either. Node 9 cannot be aborted.
    fn aborted(edges: &str) -> String {
        let mut graph = Graph::new();
        for edge in edges.split(' ') {
            let waits: &mut Waits<char> = graph.entry(edge.chars().next().unwrap()).or_default();
            if edge.contains('>') { &mut waits.all } else { &mut waits.any }.extend(edge.chars().skip(2));
        }
        victims(graph, |node| *node != '9').into_iter().map(|(victim, _)| victim).collect()
    }

    #[test]
    fn the_youngest_of_each_cycle_goes_and_nobody_else() {
        for (edges, expected) in [
            ("1>2 2>3", ""),
            ("1>2 2>1", "2"),
            ("1>2 2>3 3>1 4>1", "3"),
            ("1>2 2>1 3>4 4>3", "42"),
            ("1>25 5>2 2>1", "2"),
            ("1>9 9>1", "1"),
            ("1?23 2>1", ""),
            ("1?23 2>1 3>1", "3"),
            ("1>3 1?24 2>1 3>1", "3"),
        ] {
            assert_eq!(aborted(edges), expected, "{edges}");
        }
    }
}
