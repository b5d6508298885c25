//! Records the tokens that are issued.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::{
    issuer::{
        store::{Holding, Key, Owner, Scopes, Store, StoreError, Topic, script},
        user::User,
    },
    token::Id,
};

/// The ERP tokens of one user that can be valid at once. One more drops the oldest.
const MAX_VERSIONS: usize = 32;

/// The store's state just before grants are read. A token is recorded only if none of its topics was revoked since.
pub struct Checkpoint {
    /// Changes when Redis is emptied.
    epoch: String,
    pub stamp: u64,
    had_erp_record: bool,
}

/// For whom and when a token was issued: all that is needed to tell whether a revocation applies to it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Issuance {
    #[serde(flatten)]
    pub user: User,
    /// The stamp taken before its grants were read.
    #[serde(with = "crate::issuer::store::stamp_text")]
    pub as_of: u64,
    /// Revoking any of these revokes the token too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ties: Vec<Topic>,
}

impl Issuance {
    /// What revokes the token. The judge's `record_topics` must list the same.
    fn topics(&self) -> Vec<Topic> {
        let User { tenant, id } = &self.user;
        let mut topics = vec![Topic::Everyone, Owner::user(id).topic(Holding::Grants), Topic::tenants_grants(tenant)];
        topics.extend(self.ties.iter().cloned());
        Scopes::of_grant(Some(tenant), &self.ties).widen(topics)
    }
}

/// `erp:token:{user}`. Another program may have written it, without `versions`.
#[derive(Deserialize)]
pub struct ErpRecord {
    pub version: Id,
    pub subdomain_id: Option<Id>,
    #[serde(default)]
    pub created_at: u64,
    #[serde(default)]
    pub versions: Vec<Version>,
    /// The `as_of` of the first version that was dropped from this record for lack of room.
    dropped_from: Option<String>,
}

#[derive(Deserialize)]
pub struct Version {
    pub version: Id,
    #[serde(with = "crate::issuer::store::stamp_text")]
    pub as_of: u64,
    #[serde(default, deserialize_with = "lua_list")]
    pub ties: Vec<Topic>,
}

impl ErpRecord {
    /// Whether this record may have dropped a token from before `stamp` for lack of room. A record that was deleted or
    /// replaced since then has not.
    pub fn has_dropped(&self, stamp: u64) -> bool {
        let is_ours = self.versions.last().is_some_and(|last| last.version == self.version);
        is_ours && self.dropped_from.as_ref().and_then(|it| it.parse::<u64>().ok()).is_some_and(|first| first < stamp)
    }
}

/// Lua writes an empty list as `{}`.
fn lua_list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Topic>, D::Error> {
    match serde_json::Value::deserialize(input)? {
        serde_json::Value::Object(_) => Ok(Vec::new()),
        list => Vec::deserialize(list).map_err(serde::de::Error::custom),
    }
}

pub struct NewToken<'a> {
    pub checkpoint: &'a Checkpoint,
    pub issuance: Issuance,
    pub id: Uuid,
    pub issued_at: u64,
    pub expires_at: u64,
}

impl Store {
    fn erp_record(&self, user: &User) -> Key {
        if self.has_records_by_tenant { Key::TenantErpRecord(user.clone()) } else { Key::ErpRecord(user.id.clone()) }
    }

    pub async fn checkpoint(&self, user: &User) -> Result<Checkpoint, StoreError> {
        let mut call = self.call(script!("begin"));
        let args = json!({"record": call.key(&self.erp_record(user))});
        let (epoch, stamp, had_erp_record) = self.run_checked(&call.with(args)).await?;
        Ok(Checkpoint { epoch, stamp, had_erp_record })
    }

    /// Records an ERP token. False if a revocation came first, so that its grants may be stale.
    pub async fn record_erp_token(&self, token: &NewToken<'_>) -> Result<bool, StoreError> {
        let NewToken { checkpoint, issuance, id, issued_at, expires_at } = token;
        let record = json!({
            "version": id,
            "subdomain_id": issuance.user.tenant,
            "created_at": issued_at,
            "expires_at": expires_at,
            "versions": [{"version": id, "expires_at": expires_at, "as_of": issuance.as_of.to_string(), "ties": issuance.ties}],
        });
        let (mut call, key) = (self.call(script!("version")), self.erp_record(&issuance.user));
        let args = json!({
            "key": call.key(&key), "record": record.to_string(),
            "topic": key.topic().map(|it| it.wire_hash()), "has_scopes": self.has_records_by_tenant, "most_versions": MAX_VERSIONS,
            "epoch": checkpoint.epoch, "as_of": checkpoint.stamp, "existed": checkpoint.had_erp_record,
            "ended_by": call.mark_keys(issuance.topics()),
        });
        self.run_checked(&call.with(args)).await
    }

    /// Records a context token. False as for [`Self::record_erp_token`].
    pub async fn record_context_token(&self, token: &NewToken<'_>) -> Result<bool, StoreError> {
        let record = (Key::Context(token.id.to_string()), json!(token.issuance).to_string());
        self.record(token.checkpoint, &[record], token.expires_at - token.issued_at, token.issuance.topics()).await
    }

    /// Writes each key and value for `seconds`. False if one of `topics` was revoked since the checkpoint.
    pub(super) async fn record(
        &self,
        checkpoint: &Checkpoint,
        records: &[(Key, String)],
        seconds: u64,
        topics: Vec<Topic>,
    ) -> Result<bool, StoreError> {
        let mut call = self.call(script!("record"));
        let records = Vec::from_iter(records.iter().map(|(key, value)| json!({"key": call.key(key), "value": value})));
        let args = json!({
            "records": records, "seconds": seconds,
            "epoch": checkpoint.epoch, "as_of": checkpoint.stamp, "ended_by": call.mark_keys(topics),
        });
        self.run_checked(&call.with(args)).await
    }
}
