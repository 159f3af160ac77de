//! `AcquireLease`.

use eeva_engine::TableId;
use eeva_proto::{AcquireLeaseRequest, AcquireLeaseResponse, ReleaseLeaseRequest};
use tonic::{Result, Status};

use super::{Call, convert, status};
use crate::store::Claimant;

pub(super) fn needs_pipeline() -> Status {
    Status::invalid_argument("a claim on a lease belongs to a Pipeline, so make this call on one")
}

impl Call {
    pub(super) async fn acquire_lease(
        &self,
        claimant: &Claimant<'_>,
        request: AcquireLeaseRequest,
    ) -> Result<AcquireLeaseResponse> {
        self.require_write()?;
        self.admit_read(0, 0).await?;
        let claim = ReleaseLeaseRequest { table: request.table, claim: request.claim };
        let look_up = || {
            let table = self.store().latest().table(TableId(request.table));
            if table.is_err() {
                claimant.release(claim);
            }
            table.map_err(status)
        };
        look_up()?;
        let waiting = self.service.stepping_down.run_until_cancelled(claimant.acquire(&request));
        // If the writer is fenced meanwhile, the final look-up returns the error.
        let granted = self.auth.while_valid(waiting).await?.transpose()?.unwrap_or(false);
        if granted {
            // An earlier holder may have left before its commit was acknowledged.
            let current = self.store().until_current(TableId(request.table));
            self.auth.while_valid(current).await?.map_err(status)?;
        }
        Ok(AcquireLeaseResponse { granted, table: Some(convert::table(look_up()?)) })
    }
}
