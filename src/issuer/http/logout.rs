//! OpenID Connect Back-Channel Logout 1.0.

use std::sync::Arc;

use axum::{
    Form,
    extract::{State, rejection::FormRejection},
    http::StatusCode,
};
use serde::Deserialize;
use utoipa::ToSchema;

use super::extract::bad_request;
use crate::{
    issuer::{status::BackchannelLogout, store::Receipt},
    response::Refusal,
};

#[derive(Deserialize, ToSchema)]
pub struct LogoutRequest {
    logout_token: String,
}

/// Takes an identity provider's word that a session, or every session of a subject, has ended.
#[utoipa::path(post, path = "/api/erp/backchannel-logout",
    request_body(content = LogoutRequest, content_type = "application/x-www-form-urlencoded"),
    responses((status = 200, description = "Revoked")))]
pub async fn backchannel_logout(
    logout: State<Arc<BackchannelLogout>>,
    form: Result<Form<LogoutRequest>, FormRejection>,
) -> Result<(Receipt, StatusCode), Refusal> {
    let Form(request) = form.map_err(|_| bad_request("The body must be a form with `logout_token`."))?;
    Ok((logout.log_out(&request.logout_token).await?, StatusCode::OK))
}
