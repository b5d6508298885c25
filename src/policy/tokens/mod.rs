//! A request's tokens: who may issue them, where they are found, and what is kept of one that was verified.

pub(super) mod authenticate;
mod cache;
mod carriers;
pub(super) mod credential;
pub(super) mod field;
pub(super) mod source;
