# A template: catalog tables, two variants assigned by cluster, and results in a catalog schema.
experiment: group_chat
edges: {table: social.friendships, src: user_id, dst: friend_id, where: "ds = '{as_of}'"}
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
metrics:
  - {name: messages, pre: messages_before, winsorize: 0.999}
  - {name: reply_rate, column: replies, denominator: messages}
covariates: [platform, tenure_days]
segments: [platform]
output: {schema: experiment_results}
