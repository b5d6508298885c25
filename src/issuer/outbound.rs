//! HTTP requests that the issuer makes: bounded in time and size, and never redirected.

use std::time::Duration;

use reqwest::{Certificate, Client, RequestBuilder, Response, StatusCode, Url, redirect};

use crate::{
    settings::{Reveal, Secret},
    token::{jwks::USER_AGENT, key_sets::FetchError, pem_damage},
};

const MAX_REPLY_MB: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the reply's status is {0}")]
    Status(StatusCode),
    #[error("{0}")]
    Other(String),
}

impl<T: Into<String>> From<T> for Failure {
    fn from(cause: T) -> Self {
        Self::Other(cause.into())
    }
}

impl Failure {
    pub fn kind(&self) -> FetchError {
        if matches!(self, Self::Status(StatusCode::NOT_FOUND)) { FetchError::NotFound } else { FetchError::Failed }
    }
}

#[derive(Clone)]
pub struct Outbound(pub Client);

impl Outbound {
    pub fn load(ca: Option<&Secret>, reveal: Reveal) -> Result<Self, String> {
        let mut certificates = Vec::new();
        if let Some(ca) = ca {
            let text = ca.text(reveal)?;
            certificates = Certificate::from_pem_bundle(text.as_bytes()).unwrap_or_default();
            if certificates.is_empty() {
                return Err(pem_damage(&text).unwrap_or("expected certificates in PEM").into());
            }
        }
        let builder =
            Client::builder().user_agent(USER_AGENT).redirect(redirect::Policy::none()).timeout(Duration::from_secs(3));
        builder.tls_certs_merge(certificates).build().map(Self).map_err(describe)
    }
}

pub fn parse_url(text: &str) -> Result<Url, &'static str> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("expected an http or https address")
}

pub async fn send(request: RequestBuilder) -> Result<(StatusCode, Vec<u8>), String> {
    send_for_up_to(MAX_REPLY_MB, request).await
}

pub async fn send_for_up_to(megabytes: usize, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>), String> {
    let response = request
        .header("accept", "application/json")
        .header("accept-encoding", "identity")
        .send()
        .await
        .map_err(describe)?;
    Ok((response.status(), read_up_to(megabytes, response).await?))
}

pub async fn read_body(response: Response) -> Result<Vec<u8>, String> {
    read_up_to(MAX_REPLY_MB, response).await
}

async fn read_up_to(megabytes: usize, mut response: Response) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        body.extend(chunk);
        if body.len() > megabytes << 20 {
            return Err(format!("the reply is larger than {megabytes} MB"));
        }
    }
    Ok(body)
}

/// The body of a 200.
pub async fn fetch(request: RequestBuilder) -> Result<Vec<u8>, Failure> {
    match send(request).await? {
        (StatusCode::OK, body) => Ok(body),
        (status, _) => Err(Failure::Status(status)),
    }
}

/// With its causes, and without the URL, which may hold a password.
pub fn describe(error: reqwest::Error) -> String {
    format!("{:#}", anyhow::Error::from(error.without_url()))
}
