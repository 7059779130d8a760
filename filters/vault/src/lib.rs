//! Only billing reaches the vault, directly or through the gateway.

safepar_macros::safepar! {
    api billing, gateway, vault;

    protect vault;

    /// Only a step that names `vault` vouches for it, so what else billing calls cannot reach it.
    policy billing_reads_vault = billing {
        par { (vault { .. } | gateway { par { vault { .. } >= 0, .. } }) >= 0, .. }
    };

    accept billing_reads_vault: billing { vault };
    accept billing_reads_vault: billing { _; gateway { vault } };
    reject billing_reads_vault: vault;
    reject billing_reads_vault: _ { gateway { vault } };
    reject billing_reads_vault: billing { _ { vault } };
}
