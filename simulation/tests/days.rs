#[test]
fn ordinary_days_refuse_no_valid_request_and_admit_no_invalid_one() -> anyhow::Result<()> {
    let tally = safepar_simulation::days(0..40)?;
    assert!(tally.valid > 3000 && tally.invalid > 1000 && tally.repeated > 50 && tally.crowded > 300, "{tally:?}");
    Ok(())
}
