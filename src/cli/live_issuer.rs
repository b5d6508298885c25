//! Asks a real issuer for one status, as a worker would.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use reqwest::{StatusCode, Url};

use super::dry_run::{DryRun, StatusReply};
use crate::{
    issuer::outbound::{self, Failure, Outbound},
    policy::Policy,
    settings::Secret,
    status::protocol::{DirectoryAnswer, MAX_GRANT_BYTES, Query, STATUS_PATH, StatusRequest, StatusResponse},
};

/// Room for the largest grant, and one answer.
const MAX_REPLY_MB: usize = (MAX_GRANT_BYTES >> 20) + 1;
/// As long as a request waits for the directory.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(20);

pub struct LiveIssuer {
    status_url: Url,
    pub client: Outbound,
}

impl LiveIssuer {
    pub fn new(dry_run: &DryRun, address: &str) -> anyhow::Result<Self> {
        anyhow::ensure!(
            !dry_run.missing.iter().any(|it| it == "issuer_service.secret"),
            "--live needs issuer_service.secret, which is not set here"
        );
        Ok(Self {
            status_url: outbound::parse_url(address).map_err(|why| anyhow!("--live: {why}"))?.join(STATUS_PATH)?,
            client: Outbound::load(None, &Secret::without_files).map_err(anyhow::Error::msg)?,
        })
    }

    /// Asks again while the issuer reads the directory, and for a grant that is too large to be sent unasked.
    pub async fn status(&self, policy: &Policy, query: &Query) -> Result<StatusReply, Failure> {
        let mut request = StatusRequest { queries: vec![query.clone()], ..StatusRequest::default() };
        let deadline = Instant::now() + LONGEST_WAIT;
        while Instant::now() < deadline {
            let StatusResponse { answers, grants } = self.ask(policy, &request).await?;
            let answer = answers.into_iter().flatten().next().ok_or("the issuer cannot tell")?;
            match &answer.directory {
                None if query.directory.is_some() => return Err("the issuer is too old to send grants".into()),
                Some(DirectoryAnswer::Unavailable) => return Err("the issuer cannot read its directory".into()),
                Some(DirectoryAnswer::Pending) => {}
                Some(DirectoryAnswer::Granted(offer)) => {
                    if let Some(content) = grants.get(&offer.digest).filter(|_| offer.good_for_ms > 0) {
                        let grant = serde_json::from_str(content.get()).map_err(|_| "the grant cannot be read")?;
                        return Ok(StatusReply { answer, grant: Some(grant) });
                    }
                    request.wanted_grants = [offer.digest.clone()].into();
                }
                None | Some(DirectoryAnswer::Refused { .. } | DirectoryAnswer::NotRead) => {
                    return Ok(StatusReply::without_grant(answer));
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err("the issuer did not read its directory in time".into())
    }

    async fn ask(&self, policy: &Policy, request: &StatusRequest) -> Result<StatusResponse, Failure> {
        let post = self.client.0.post(self.status_url.clone()).header("authorization", &policy.issuer.authorization);
        match outbound::send_for_up_to(MAX_REPLY_MB, post.json(request)).await? {
            (StatusCode::OK, body) => serde_json::from_slice(&body).map_err(|_| "the reply is not the issuer's".into()),
            (status, _) => Err(Failure::Status(status)),
        }
    }
}
