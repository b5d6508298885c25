//! Redis's clock, which all issuers share. It dates whatever is compared with a withdrawal.

use super::{List, Store, StoreError};

impl Store {
    /// Seconds on Redis's clock.
    pub async fn time(&self) -> Result<u64, StoreError> {
        // Every read gives the time, whichever key it asks for.
        Ok(self.marks(&[List::Tenants.topic()]).await?.time)
    }
}
