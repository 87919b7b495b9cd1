from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.receivers import Receiver
from tests.support.scripted import Session
from tests.support.waiting import wait_until


def test_an_event_comes_again_after_a_kill_in_mid_delivery(provider, tmp_path):
    with Receiver() as receiver:
        receiver.answers.append(receiver.gate()[0])
        config = configuration(
            {"video": upstream("decart", provider)},
            storage=f"sqlite:///{tmp_path}/books.db",
            webhooks=[receiver.section(events=["session.ended"])],
        )
        with Proxy(config) as proxy:
            session = Session(proxy.http, auth("acme"))
            assert proxy.http.delete(session.path, headers=auth("acme")).status_code == 200
            wait_until(lambda: receiver.received)
            proxy.kill()
            proxy.start()
            wait_until(lambda: proxy.metric("webhook_outbox_messages") == 1)
            wait_until(lambda: proxy.metric("webhook_attempts_total", result="delivered"), 40)
            assert "MARKED" not in proxy.output
        first, again = receiver.received
        assert (first.id, first.body) == (again.id, again.body)
        assert again.event["data"]["seconds"] == 2.5
