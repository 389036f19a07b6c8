//! The codes that clients match on.

use super::SqlState;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt::{self, Display};

/// Whose fault an error is, in the terms that a front end needs to pick a status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    WrongMethod,
    SlowRequest,
    TooLarge,
    KeyReused,
    Overloaded,
    /// The request was valid, but could not be carried out.
    Failed,
    Unavailable,
    Internal,
}

macro_rules! codes {
    ($($class:ident: $($code:ident),+;)+) => {
        /// Codes are public and stored. `docs/errors.md` gives each one's cause and remedy.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum Code { $($($code),+),+ }

        impl Code {
            #[cfg(test)]
            pub const ALL: &[Self] = &[$($(Self::$code),+),+];

            pub fn class(self) -> Class {
                match self { $($(Self::$code)|+ => Class::$class),+ }
            }
        }
    };
}

codes! {
    Invalid: InvalidJson, InvalidRequest, InvalidSql, ParameterCount, InvalidValue, MissingShardKey, NoShardForKey,
        ShardKeyChange, UnknownShard, UnknownTable, ForbiddenStatement, ReservedName, ReadOnly, Unsupported,
        LimitExceeded, PlacementConflict, InvalidPlugin, InvalidSaga, UnknownOperation, NotGranted, WrongState,
        UnknownSavepoint, ShardReadOnly, InvalidEvent, InvalidConfig;
    Unauthorized: Unauthorized;
    Forbidden: Forbidden;
    NotFound: NotFound;
    WrongMethod: MethodNotAllowed;
    SlowRequest: RequestTimeout;
    TooLarge: BodyTooLarge, ResultTooLarge, EventTooLarge;
    KeyReused: IdempotencyKeyReused;
    Overloaded: Overloaded;
    Failed: UnexpectedRowCount, ConstraintViolation, DataError, StatementFailed, AlreadyExists, DoesNotExist,
        Conflict, Timeout, Cancelled, ReplicasDiffer, PluginFailed, PluginUnavailable, TransactionFailed,
        TransactionBusy, DeliveryFailed, HopLimit;
    Unavailable: ShardUnavailable, ShardMisconfigured, InDoubt, InProgress, ShuttingDown, LogUnavailable,
        NodeUnavailable;
    Internal: Internal;
}

impl Code {
    /// Whether sending the same request again is safe and may succeed. An outcome in doubt is
    /// safe to resend only with an idempotency key, so its error sets the flag itself.
    pub(super) fn retryable(self) -> bool {
        use Code::*;
        matches!(
            self,
            RequestTimeout
                | Overloaded
                | Conflict
                | Timeout
                | Cancelled
                | PluginUnavailable
                | ShardUnavailable
                | InProgress
                | TransactionBusy
                | DeliveryFailed
                | ShuttingDown
                | LogUnavailable
                | NodeUnavailable
        )
    }

    /// The SQLSTATE of an error whose cause is known no better than its code says.
    pub fn sqlstate(self) -> SqlState {
        use Code::*;
        SqlState(*match self {
            InvalidJson | InvalidRequest | ParameterCount | MethodNotAllowed => b"08P01",
            ShardMisconfigured => b"08004",
            ShardUnavailable | LogUnavailable | NodeUnavailable => b"08006",
            InDoubt => b"08007",
            Unsupported | ShardKeyChange | ForbiddenStatement => b"0A000",
            UnexpectedRowCount => b"21000",
            DataError => b"22000",
            InvalidPlugin | InvalidSaga | InvalidEvent | IdempotencyKeyReused => b"22023",
            InvalidValue => b"22P02",
            ConstraintViolation => b"23000",
            MissingShardKey => b"23502",
            NoShardForKey => b"23514",
            ReadOnly | ShardReadOnly => b"25006",
            TransactionFailed => b"25P02",
            Unauthorized => b"28000",
            PluginFailed => b"38000",
            UnknownSavepoint => b"3B001",
            Conflict => b"40001",
            StatementFailed => b"42000",
            NotGranted | Forbidden => b"42501",
            InvalidSql => b"42601",
            UnknownShard | NotFound | DoesNotExist => b"42704",
            AlreadyExists => b"42710",
            UnknownOperation => b"42883",
            ReservedName => b"42939",
            UnknownTable => b"42P01",
            Overloaded => b"53000",
            LimitExceeded | BodyTooLarge | ResultTooLarge | EventTooLarge | HopLimit => b"54000",
            PlacementConflict | WrongState => b"55000",
            TransactionBusy | InProgress => b"55006",
            Timeout | Cancelled | RequestTimeout => b"57014",
            ShuttingDown => b"57P01",
            PluginUnavailable | DeliveryFailed => b"58000",
            InvalidConfig => b"F0000",
            Internal => b"XX000",
            ReplicasDiffer => b"XX001",
        })
    }
}

impl Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
