import socket

import pytest

from roadrisk.schemas.errors import ConfigurationError

dask = pytest.importorskip("dask")


@pytest.mark.parametrize(
    ("scheme", "settings", "remedy"),
    [
        ("tls", {}, "DASK_DISTRIBUTED__COMM__TLS__CA_FILE"),
        ("tls", {"tls.ca-file": "absent.pem", "tls.client.cert": "absent.pem"}, "may read them"),
        ("tls", {"tls.ca-file": __file__, "tls.client.cert": __file__}, "PEM files"),
        ("tcp", {"require-encryption": True}, "tls://HOST:PORT"),
    ],
)
def test_tls_without_usable_certificates_is_status_2_with_the_remedy(scheme, settings, remedy):
    from roadrisk.flows.orchestration.dask_shards import task_runner

    with socket.socket() as ours, dask.config.set({f"distributed.comm.{key}": settings[key] for key in settings}):
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(ConfigurationError) as refusal:
            task_runner(f"{scheme}://127.0.0.1:{ours.getsockname()[1]}")
    assert refusal.value.exit_status == 2 and remedy in refusal.value.remedy
