//! What earlier releases stored and promised.

mod stored;
