//! The rules that the simulator breaks on purpose.

/// A rule broken on purpose, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    DecisionNotSynced,
    RecoveryIgnoresLiveTransactions,
    XaCommitTrusted,
    GateLeftOpen,
    DoubtReportedAsRollback,
    MarkersDeletedDespiteDecision,
    MarkersDeletedBeforeSync,
    RollbackNotSynced,
    DoubtNotSynced,
    ReadsKeyNotSynced,
    RecordsCommittedLocally,
    RecordsWrittenAfterDecision,
    GivingUpReportedAsRollback,
    GivingUpDespiteRecords,
    KeyNotLocked,
    KeyLeftOutOfDecision,
    KeyIgnoresDoubts,
    KeyNotLookedUpAgain,
    KeyNotHarvested,
    FailedKeyCheckReportedAsRollback,
    GroupCommitsDespiteFailure,
    GroupsDoubtTakenForRollback,
    MembersLeftOutOfDecision,
    MembersWithoutMarkers,
    MembersToldBeforeCommit,
    MembersToldBeforeRecord,
}
