"""Which engine a test runs on: Sail, unless it is marked `java` or `each_engine`. See CONTRIBUTING.md."""

from contextlib import contextmanager

import pytest

from netmotif_spark import SetupError
from netmotif_spark.engine.classic.jars import find_java
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.sessions import CONNECT_MODE, ENGINE_VARIABLE, open_session
from netmotif_spark.engine.settings import TIME_ZONE, own_session


def pytest_addoption(parser):
    parser.addoption("--no-skipping-java", action="store_true", help="Fail at once where there is no Java.")


def both_engines(*marks_on_spark):
    """The values of the fixture `engine`."""
    marks = [pytest.mark.java, *(getattr(pytest.mark, name) for name in marks_on_spark)]
    return [pytest.param("sail", id="on Sail"), pytest.param("spark", id="on Spark", marks=marks)]


def pytest_generate_tests(metafunc):
    marker = metafunc.definition.get_closest_marker("each_engine")
    if marker and "spark" in metafunc.fixturenames and not metafunc.definition.get_closest_marker("java"):
        metafunc.parametrize("engine", both_engines(*marker.kwargs.get("on_spark", ["slow"])), indirect=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    with_java = [item for item in items if item.get_closest_marker("java") or "classic" in item.fixturenames]
    try:
        find_java()
    except SetupError as error:
        if config.getoption("no_skipping_java"):
            raise pytest.UsageError(str(error)) from None
        for item in with_java:
            item.add_marker(pytest.mark.skip(reason="it needs Java 17 or 21"))
    for item in items:
        is_heavy = item in with_java or {"slow", "download"} & {mark.name for mark in item.iter_markers()}
        if not is_heavy and not {"spark", "published", "run"} & set(item.fixturenames):
            item.add_marker(pytest.mark.quick)
    # The workers take files in this order. With the quick ones last, they end together.
    heavy = {item.path for item in items if not item.get_closest_marker("quick")}
    items.sort(key=lambda item: item.path not in heavy)


@contextmanager
def running_on(engine):
    """What is analysed meanwhile runs there, in this process or in another."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(ENGINE_VARIABLE, engine)
        yield


@pytest.fixture(autouse=True)
def engine(request):
    name = getattr(request, "param", "spark" if request.node.get_closest_marker("java") else "sail")
    with running_on(name):
        yield name


@pytest.fixture(scope="session")
def classic(tmp_path_factory):
    """Real Spark. In a test on Sail, build its queries within `columns_for(classic)`."""
    from netmotif_spark.engine.classic.session import get_session

    folder = tmp_path_factory.mktemp("spark")
    (folder / "spark-defaults.conf").write_text(
        f"spark.sql.shuffle.partitions 2\nspark.sql.warehouse.dir {folder}/tables\nspark.driver.memory 3g\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_CONF_DIR", str(folder))
        patch.delenv(CONNECT_MODE, raising=False)  # The test that first asks for it may be on Sail.
        session = get_session("local[2]", small_job=True)
    yield session
    session.stop()


@pytest.fixture
def spark(request, engine):
    """A session of the test's engine."""
    if engine == "spark":
        yield request.getfixturevalue("classic")
    else:
        with open_session(Launch("sail")) as session:
            yield session


def in_zone(spark, zone):
    """A run's session in that zone. On Sail it is the test's own, so it stays in the zone."""
    own = own_session(spark)
    own.conf.set(TIME_ZONE, zone)
    return own


def configured(spark, settings):
    return engine_of(spark).set_for_a_while(settings)
