use crate::*;
use safepar_envoy_tests::*;

#[tokio::test]
async fn par_first_waits_for_neither_a_slow_branch_nor_a_late_one() -> Result<()> {
    let (mesh, replica) = (mesh(&valued()?, "front replica run", &enforcing("deny")).await?, Request::to("replica"));
    let root = Open::start(&mesh, None, &front("/fastest")).await?;
    let slow = Open::start(&mesh, Some(&root.visit), &replica).await?;
    let needless = Open::start(&mesh, Some(&root.visit), &replica).await?;
    for request in [&replica, &replica, &Request::to("run"), &replica] {
        assert_eq!(call(&mesh, Some(&root.visit), request).await?, 200);
    }
    let Open { exchange, mut visit } = root;
    visit.answer(200);
    assert_eq!(exchange.reply().await?.verdicts(), "fastest=accepted");
    assert_eq!((slow.finish(500).await?.status, call(&mesh, Some(&visit), &replica).await?), (500, 200));
    let Open { exchange, visit: mut needless } = needless;
    drop(exchange);
    needless.abandoned().await?;
    pool_empties(&mesh).await?;
    assert_eq!(Vec::from_iter(mesh.sidecars.values().flat_map(|sidecar| sidecar.reports())), [Value::Null; 0]);

    assert_eq!(run(&mesh, "front/fastest { replica | replica -> 500; run }").await?, "403 fastest=violated !run");
    Ok(())
}

#[tokio::test]
async fn one_denial_is_a_veto_and_a_lost_answer_may_have_been_one() -> Result<()> {
    let mesh = mesh(&valued()?, "front review run", &enforcing("deny")).await?;
    for (other, expected) in
        [("500", "200 veto=accepted"), ("409", "403 veto=violated !run"), ("abort", "403 veto=inconclusive !run")]
    {
        assert_eq!(run(&mesh, &format!("front/veto {{ review | review -> {other}; run }}")).await?, expected);
    }
    Ok(())
}
