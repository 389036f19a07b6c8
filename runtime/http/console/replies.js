// The shapes of the server's replies.

/** @import { JsonText } from "./json.js" */

/**
 * @typedef {{code: string, message: string, shard?: string, step?: string}} Fault
 * @typedef {"critical" | "warning" | "notice"} Severity
 * @typedef {{kind: string, severity: Severity, subject: string, since: string, summary: string, remedy: string}} Problem
 * @typedef {{at: string, committed: number, rolled_back: number, queries: number, p50_ms: number | null,
 *   p99_ms: number | null}} Sample
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} log_id
 * @property {number} [node] On a shared log, the one that has answered.
 * @property {string} started_at
 * @property {string} now
 * @property {{name: string, role: string}} caller
 * @property {boolean} ready
 * @property {number} active_transactions
 * @property {number} unfinished_sagas
 * @property {number} stuck_sagas
 * @property {number} event_backlog
 * @property {number} dead_letters
 * @property {Problem[]} problems
 */

/**
 * @typedef {{id: number, state: string, is_leader: boolean, is_self: boolean, listen: string | null,
 *   peer_address: string | null, version: string | null, started_at: string | null,
 *   active_transactions: number | null, unfinished_sagas: number | null, error?: Fault}} ServerNode
 */

/**
 * @typedef {object} Shard
 * @property {string} id
 * @property {string} engine
 * @property {string} location
 * @property {string | null} primary
 * @property {{transactions: {id: string, other_shards: string[]}[]} | null} loss
 * @property {string} group
 * @property {string} database
 * @property {string} tier
 * @property {boolean} read_only
 * @property {string} state
 * @property {string} breaker
 * @property {Fault | string | null} error
 * @property {number | null} latency_ms
 * @property {{name: string, size: number, in_use: number, idle: number}[]} pools
 * @property {number} waiting
 * @property {number} pending_transactions
 * @property {number | null} oldest_pending_ms
 * @property {number} prepared_branches
 * @property {number | null} oldest_prepared_ms
 * @property {number} orphans
 */

/**
 * @typedef {{shard: string, name: string, owner: string, orphan: string | null, prepared_at: string,
 *   age_ms: number}} PreparedBranch
 * @typedef {{id: string, log_id: string, serial: string, shards: string[], age_ms: number, committed_on: string[],
 *   outcome: "commit" | "rollback" | null}} Orphan
 */

/**
 * @typedef {object} Transaction
 * @property {string} id
 * @property {string} state
 * @property {string[]} shards
 * @property {string[]} [pending_shards]
 * @property {string} [commit_group]
 * @property {Record<string, string>} votes
 * @property {string} started_at
 * @property {string} [finished_at]
 * @property {Fault} [error]
 */

/**
 * @typedef {{after_ms: number, event: string, shard?: string}} Moment
 * @typedef {{transaction: string | null, connection: number | null}} Blocker
 * @typedef {{shard: string, state: string, waiting_ms: number | null, connection: number | null,
 *   blocked_by: Blocker[]}} Branch
 * @typedef {Transaction & {can_abort: boolean, branches: Branch[], timeline: Moment[]}} TransactionDetail
 */

/**
 * @typedef {{id: string, type: string, state: string, started_at: string, finished_at?: string, error?: Fault,
 *   stuck?: Fault}} Saga
 * @typedef {{direction: "commit" | "rollback", number: number, started_at: string, duration_ms: number,
 *   error?: Fault}} Attempt
 * @typedef {{name: string, operation: string, stage: number, state: string, error?: Fault, retry_at?: string,
 *   attempts: Attempt[], input?: JsonText | null, output?: JsonText | null, rollback_data?: string | null}} Step
 * @typedef {{action: string, at: string, step?: string, reason?: string}} SagaAction
 * @typedef {Saga & {steps: Step[], input?: JsonText | null, deadline: string | null, actions: SagaAction[],
 *   versions: Record<string, {digest: string} | null>}} SagaDetail
 */

/**
 * @typedef {{shard: string, is_left_over?: boolean}} Pin
 * @typedef {{columns: string[], state: "building" | "has_duplicates" | "ready", error?: Fault}} UniqueIndex
 * @typedef {{kind: string, shards: string[], key?: string | string[], strategy?: string, digest?: string | null,
 *   params?: JsonText | null, pins?: {keys: Record<string, Pin>}}} Placement
 * @typedef {Placement & {name: string, state: string, key_type?: string | string[] | null, container?: string,
 *   temporal?: object, error?: Fault | string, pending: Placement | {error: Fault | string} | null,
 *   unique?: UniqueIndex[]}} Table
 * @typedef {{shard: string, rows: number | null, error?: Fault | string}} RowCount
 */

/**
 * @typedef {{table: string, tables: string[], goal: "rebalance" | "repair" | "undo", state: string, rows_moved: number,
 *   rows_to_move: number, shards_done: string[], rows_per_second: number | null, started_at: string,
 *   finished_at: string | null, error?: Fault, keys_left?: number}} Rebalance
 * @typedef {{name: string, rows: number, rows_to_move: number, moves: {from: string, to: string, rows: number}[],
 *   spread: {shard: string, before: number, after: number}[], unplaceable_rows: number,
 *   examples: JsonText}} TableSurvey
 * @typedef {{rows_to_move: number, unplaceable_rows: number, tables: TableSurvey[], warnings: string[],
 *   obstacles: string[], placement: string | null}} Survey
 * @typedef {{survey: Survey | null, rebalance: Rebalance | null}} RebalanceReport
 */

/**
 * @typedef {{name: string, state: string, error?: string}} PluginTable
 * @typedef {{name: string, state: string, digest: string | null, built_in: boolean, kinds: string[],
 *   size_bytes: number | null, loading: boolean, error?: string, tables: PluginTable[],
 *   subscriptions?: string[],
 *   sagas?: {digest: string, unfinished: number}[], capabilities?: {name: string, gets: string}[]}} Plugin
 */

/**
 * @typedef {{name: string, state: string, kind: string | null, target: string | null, topics: string[],
 *   backlog: number, lag_ms?: number | null, dead_letters: number,
 *   backfill?: {rows: number | null, done: number, finished: boolean},
 *   error?: Fault}} Subscription
 * @typedef {{id: string, subscription: string, event_id: string | null, topic: string | null, attempts: number,
 *   failed_at: string, error: Fault, event?: JsonText | null}} DeadLetter
 * @typedef {{id: string, at: string, token: string, action: string, request: string, reason: string | null,
 *   detail: string | null, outcome: string, error: string | null}} AuditEntry
 */

export {};
