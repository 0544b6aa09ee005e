"""The command that clusters a graph, and draws an assignment on the clusters."""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from netmotif_spark.cli.options import (
    SATURATIONS_EXAMPLE,
    SHARES_EXAMPLE,
    AsOf,
    Header,
    Master,
    OnEngine,
    Remote,
    Verbose,
    WorkDir,
    check_propensities,
    edge_source,
    here,
    job_for,
    print_json,
    saturations_of,
    say,
    shares_of,
)
from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.launch import Launch

DEFAULT_CLUSTERS = 512


class Partitioner(StrEnum):
    auto = "auto"
    metis = "metis"
    multilevel = "multilevel"
    propagation = "propagation"


def _refuse_together(given: Mapping[str, Any], first: str, *others: str) -> None:
    if given[first] is not None and (also := [name for name in others if given[name] is not None]):
        raise InputError(f"--{first} cannot go with --{also[0]}. Leave one out.")


def cluster(
    out: Annotated[str, Option(help="A new folder or URI for Parquet with id, cluster, arm, bucket and z.")],
    edges: Annotated[str | None, Option(help="An edge list: a file, folder, glob or URI.")] = None,
    log: Annotated[
        str | None, Option(help="Events between two users, in place of --edges. A tie weighs its events.")
    ] = None,
    spec: Annotated[
        Path | None, Option(help="A spec to take the graph, the users and the arms from.")
    ] = None,
    from_clusters: Annotated[
        str | None, Option(help="An earlier assignment, on whose clusters a new one is drawn.")
    ] = None,
    units: Annotated[
        str | None, Option(help="The users to assign, friendless ones too. Default: those in the graph.")
    ] = None,
    id_column: Annotated[
        str | None, Option("--id", help="Their column. Default: `id`, or the first.")
    ] = None,
    two_sided: Annotated[
        bool,
        Option("--two-sided", help="The rows run from members to units, which are clustered by audience."),
    ] = False,
    weight: Annotated[str | None, Option(help="The edge list's column with each tie's strength.")] = None,
    clusters: Annotated[int | None, Option(help=f"Default: {DEFAULT_CLUSTERS}.")] = None,
    p: Annotated[float | None, Option(help="Each cluster's chance of treatment. Default: 0.5.")] = None,
    shares: Annotated[str | None, Option(help=f"The arms, in place of --p: {SHARES_EXAMPLE}.")] = None,
    saturations: Annotated[
        str | None, Option(help=f"Two stages, in place of --p: {SATURATIONS_EXAMPLE}.")
    ] = None,
    holdout: Annotated[
        float | None, Option(help="In place of --p: the share of the clusters to hold out from all launches.")
    ] = None,
    method: Annotated[
        Partitioner, Option(help="auto is metis up to --task-edges, and multilevel beyond.")
    ] = Partitioner.auto,
    task_edges: Annotated[int, Option(min=100, help="The most edges that one task holds.")] = 20_000_000,
    header: Header = None,
    seed: Annotated[
        int | None,
        Option(min=0, max=2**62 - 1, help="Default: from the experiment's name, or else the folder's."),
    ] = None,
    experiment: Annotated[
        str | None, Option(help="The experiment's name, for the seed. Default: that of --spec.")
    ] = None,
    as_of: AsOf = None,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    work_dir: WorkDir = None,
    verbose: Verbose = False,
) -> None:
    """Make balanced graph clusters and assign them at random."""
    from netmotif_spark.planning import assignment
    from netmotif_spark.planning.before_launch import (
        HOLDOUT_LABELS,
        check_columns,
        distinct_users,
        load_unlaunched,
    )
    from netmotif_spark.planning.clustering import Clustering
    from netmotif_spark.planning.graph_sources import GraphSource, cluster_users
    from netmotif_spark.planning.parts_folder import PartsFolder
    from netmotif_spark.spec.data import Source
    from netmotif_spark.spec.fields import parse_date
    from netmotif_spark.spec.loading import validated

    given: dict[str, Any] = {"edges": edges, "log": log, "spec": spec, "from-clusters": from_clusters}
    if all(it is None for it in given.values()):
        raise InputError("Give the graph as --edges, --log or --spec, or stored clusters as --from-clusters.")
    given |= {"units": units, "weight": weight, "clusters": clusters, "p": p, "shares": shares}
    given |= {"saturations": saturations, "holdout": holdout}
    _refuse_together(given, "log", "edges", "weight")
    _refuse_together(given, "spec", "edges", "log", "units", "weight")
    _refuse_together(given, "from-clusters", "edges", "log", "weight", "clusters")
    _refuse_together(given, "shares", "p")
    _refuse_together(given, "saturations", "p", "shares", "holdout")
    _refuse_together(given, "holdout", "p", "shares")
    _refuse_together(
        given | {"two-sided": two_sided or None},
        "two-sided",
        "spec",
        "from-clusters",
        "weight",
        "saturations",
    )

    by_label = {"control": 0.5, "treated": 0.5}
    listed = validated(Source, {"path": here(units)}, "--units") if units else None
    by_saturation = saturations_of(saturations) if saturations is not None else None
    is_holdout = holdout is not None
    graph = None
    zone = "UTC"
    clustering_seed = 0  # A plan's, so that these are the clusters that it tried
    if spec:
        unlaunched = load_unlaunched(spec, parse_date(as_of))
        graph = GraphSource(
            unlaunched.spec.edges, spec=unlaunched.spec, is_two_sided=bool(unlaunched.spec.audience)
        )
        listed = unlaunched.units
        id_column = unlaunched.id_name
        by_label = unlaunched.shares
        zone = unlaunched.spec.time_zone
        experiment = experiment or unlaunched.experiment
        clustering_seed = unlaunched.spec.seed
        is_holdout |= unlaunched.is_holdout
        if all(given[name] is None for name in ("p", "shares", "saturations", "holdout")):
            by_saturation = unlaunched.saturations
        if by_saturation:
            unlaunched.require_room_for_two_stages()
    elif path := edges or log:
        graph = GraphSource(edge_source(path, header, weight), is_log=log is not None, is_two_sided=two_sided)
    if listed:
        check_columns(listed, id_column, [], "The units")
    if shares is not None:
        by_label = shares_of(shares)
    elif p is not None:
        check_propensities(p)
        by_label = {"control": 1 - p, "treated": p}
    elif holdout is not None:
        if not 0 < holdout < 1:
            raise InputError("--holdout is a share between 0 and 1. For 5% of the clusters, give 0.05.")
        labels = list(by_label) if spec and unlaunched.has_labels and len(by_label) == 2 else HOLDOUT_LABELS
        by_label = dict(zip(labels, (holdout, 1 - holdout), strict=True))
    elif by_saturation:
        treated = sum(share * chance for share, chance in by_saturation.items())
        by_label = dict(zip(by_label, (1 - treated, treated), strict=True))

    inputs = [it for it in (graph and graph.edges, listed) if it]
    with job_for(
        Launch(engine, remote, master, verbose), "cluster", work_dir, *inputs, time_zone=zone
    ) as job:
        folder = PartsFolder(job, here(out))
        folder.require_room()
        if seed is None:
            earlier = assignment.stored_seed(job, here(from_clusters)) if from_clusters else None
            seed = assignment.seed_named(experiment or here(out).rstrip("/").rpartition("/")[2], earlier)
        else:
            clustering_seed = seed
        lottery = assignment.Lottery(by_label, seed, by_saturation, is_holdout)
        users = distinct_users(job, listed, id_column) if listed else None
        if from_clusters:
            stored = assignment.stored_clusters(job, Source(path=here(from_clusters)))
            in_clusters = stored if users is None else assignment.for_everyone(users, stored)
            quality: dict[str, Any] = {"method": "stored"}
        else:
            assert graph is not None
            wanted = Clustering(
                DEFAULT_CLUSTERS if clusters is None else clusters, clustering_seed, method.value, task_edges
            )
            in_clusters, quality = cluster_users(job, graph, users, wanted)
        summary = assignment.write_assignment(job, in_clusters, lottery, folder)
    print_json(summary | quality)
    if empty := [label for label, count in summary["users_by_arm"].items() if not count]:
        say(f"No cluster fell in the arm {empty[0]!r}. Draw again with more clusters, or another --seed.")
    say("\n  ".join(["Analyse with:", *lottery.spec_lines(out)]))
    folder.finish()
