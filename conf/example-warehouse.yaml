# A template: catalog tables, two variants assigned by cluster, and results in a catalog schema.
experiment: group_chat
start: 2026-03-01
end: 2026-03-28
# The graph must predate the experiment, since the treatment may make or end friendships. So this is the
# snapshot of the day before the start, and not the night's. For a table with no snapshots, name its `time`.
edges: {table: social.friendships, src: user_id, dst: friend_id, where: "ds = '2026-02-28'", time: created_at}
units:
  table: experiments.user_metrics
  where: "experiment = 'group_chat' AND ds = '{as_of}'"
  id: user_id
  treatment: variant
  treated: [small_groups, large_groups]
  control: holdout
design:
  kind: cluster
  cluster: graph_cluster
  shares: {holdout: 0.5, small_groups: 0.25, large_groups: 0.25}
events:
  new_friendships: {table: social.friend_requests, where: accepted, id: user_id, other: friend_id, time: accepted_at}
metrics:
  - {name: messages, pre: messages_before, winsorize: 0.999}
  - {name: reply_rate, column: replies, denominator: messages}
  - {name: friends_added, from: new_friendships, spillover: pairs, better: neither}
covariates: [platform, tenure_days]
segments: [platform]
output: {schema: experiment_results}
