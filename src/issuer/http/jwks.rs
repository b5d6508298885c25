//! Publishes the keys that verify the issuer's tokens.

use axum::{Json, extract::State};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::issuer::services::Services;

#[derive(Clone, Serialize, ToSchema)]
#[schema(as = Jwks)]
pub struct PublishedKeys {
    #[schema(value_type = Vec<Object>)]
    keys: Vec<Value>,
}

impl PublishedKeys {
    pub fn of(services: &Services) -> Self {
        let exchange = services.exchange.iter().flat_map(|it| [it.context_signer.as_deref(), it.erp_signer.as_deref()]);
        let signers = exchange.flatten().chain(services.accounts.as_ref().map(|it| &it.tokens.signer));
        let mut keys = Vec::new();
        for jwk in signers.flat_map(|it| &it.keys).filter_map(|key| key.jwk.as_ref()) {
            if !keys.contains(jwk) {
                keys.push(jwk.clone());
            }
        }
        Self { keys }
    }
}

/// The public half of every configured private key.
#[utoipa::path(get, path = "/.well-known/jwks.json", responses((status = 200, description = "A JSON Web Key Set", body = PublishedKeys)))]
pub async fn jwks(State(jwks): State<PublishedKeys>) -> Json<PublishedKeys> {
    Json(jwks)
}
