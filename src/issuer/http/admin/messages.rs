//! The parts of the admin API's requests and responses that its endpoints share.

use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, Path, Query},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    issuer::{
        directory::row_keys::is_storable,
        http::{extract::bad_request, warning},
        provisioning::{Editor, Precondition, Representation, Saved},
    },
    response::Refusal,
    token::Id,
};

fn id(text: &str, editor: &Editor) -> Option<Id> {
    Id::new(text).filter(|it| editor.id_format.allows(it) && is_storable(it))
}

/// The ids in the path, in their order.
pub struct Ids<const N: usize>(pub [Id; N]);

impl<const N: usize> FromRequestParts<Arc<Editor>> for Ids<N> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, editor: &Arc<Editor>) -> Result<Self, Refusal> {
        let texts = Path::<Vec<String>>::from_request_parts(parts, editor).await.map(|it| it.0).unwrap_or_default();
        let ids: Vec<_> = texts.iter().filter_map(|it| id(it, editor)).collect();
        ids.try_into()
            .map(Self)
            .map_err(|_| bad_request(format!("An id in the path is wrong: {}.", editor.id_format.expected())))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// Items on a page.
    #[param(minimum = 1, maximum = 500, default = 100)]
    limit: Option<usize>,
    /// The `nextCursor` of the page before.
    cursor: Option<String>,
}

pub struct PageRequest {
    pub limit: usize,
    /// The id after which the page starts. It is empty for the first page.
    pub after: String,
}

impl FromRequestParts<Arc<Editor>> for PageRequest {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, editor: &Arc<Editor>) -> Result<Self, Refusal> {
        let wrong = || bad_request("`limit` is from 1 to 500, and `cursor` is a page's `nextCursor`.");
        let Query(PageQuery { limit, cursor }) = Query::try_from_uri(&parts.uri).map_err(|_| wrong())?;
        let limit = limit.unwrap_or(100);
        if !(1..=500).contains(&limit) {
            return Err(wrong());
        }
        let after = match cursor {
            Some(cursor) => id(&cursor, editor).ok_or_else(wrong)?.to_string(),
            None => String::new(),
        };
        Ok(Self { limit, after })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code, reason = "it only describes the headers that `Precondition` reads")]
pub struct ConditionHeaders {
    /// An `ETag`: go ahead only if nothing has changed since it.
    #[param(rename = "If-Match", nullable = false)]
    if_match: Option<String>,
    /// `*`: go ahead only if this does not exist.
    #[param(rename = "If-None-Match", nullable = false)]
    if_none_match: Option<String>,
}

impl<S: Sync> FromRequestParts<S> for Precondition {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        // A value that is not text must fail to match, and not count as absent.
        let list = |name| {
            let lines: Vec<_> =
                parts.headers.get_all(name).iter().map(|it| String::from_utf8_lossy(it.as_bytes())).collect();
            (!lines.is_empty()).then(|| lines.join(","))
        };
        Ok(Self { if_match: list(header::IF_MATCH), if_none_match: list(header::IF_NONE_MATCH) })
    }
}

impl IntoResponse for Representation {
    fn into_response(self) -> Response {
        ([(header::ETAG, self.etag())], Json(self.0)).into_response()
    }
}

impl IntoResponse for Saved {
    fn into_response(self) -> Response {
        let status = if self.created { StatusCode::CREATED } else { StatusCode::OK };
        (warning::header(self.warnings), self.receipt, (status, self.resource)).into_response()
    }
}
