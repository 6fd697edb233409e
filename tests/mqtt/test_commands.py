"""A command acts once, now, or not at all."""

import asyncio
import time

import pytest

from bridge.profiles.model import Role
from tests.mqtt.rig import ROOT, XV, Relay, online, running
from tests.support.virtual import until

REQUEST = "set/variables/request"


async def test_commands_reach_the_gate_in_order_with_the_configured_role(bench, mosquitto, seen):
    async with running(bench, mosquitto.url):
        await online(seen)
        seen.publish(f"{XV}/{REQUEST}", "40.5")
        seen.publish(f"{XV}/set/identity/tag", "0042")
        seen.publish(f"{XV}/set/variables/mode", "Remote")
        seen.publish(f"{XV}/call/open")
        seen.publish(f"{XV}/call/set_position", {"position": 7, "id": 9, "expires": "2033-05-18T03:33:20Z"})
        result = await seen.wait(f"{XV}/result", lambda message: message.json["id"] == 9)
    assert result.json == {"id": 9, "path": "actions/set_position", "status": "Good", "message": "", "value": None}
    assert bench.commands == [
        ("variables/request", 40.5),
        ("identity/tag", "0042"),
        ("variables/mode", "Remote"),
        ("actions/open", {}),
        ("actions/set_position", {"position": 7}),
    ]
    assert (bench.caller.face, bench.caller.role, bench.expires) == ("mqtt", Role.OPERATOR, 2_000_000_000)
    assert len(seen.on(f"{XV}/result")) == 5


async def test_no_bad_message_reaches_the_gate_or_ends_the_connection(bench, mosquitto, seen):
    async with running(bench, mosquitto.url) as face:
        await online(seen)
        for suffix, payload, status in [
            (REQUEST, b"", "BadDecodingError"),
            (REQUEST, b"\xff\xfe", "BadDecodingError"),
            (REQUEST, b"1" * 4097, "BadRequestTooLarge"),
            (REQUEST, b"1" * 3_000_000, "BadRequestTooLarge"),
            ("set/" + "x" * 60_000, b"1", "BadNodeIdUnknown"),
            ("call/open", b"false", "BadDecodingError"),
        ]:
            assert (await seen.command(XV, suffix, payload))["status"] == status
        assert (await seen.command(f"{ROOT}/nobody", REQUEST, "1"))["status"] == "BadNodeIdUnknown"
        assert face.metrics()["connects_total"] == 1
    assert not bench.commands
    assert len(bench.refusals) == 7


async def test_a_property_that_paho_rejects_costs_only_its_own_command(bench, mosquitto, seen):
    async with running(bench, mosquitto.url) as face:
        await online(seen)
        # The recorder is paho too, and must not be sent the command.
        seen.client.unsubscribe("#")
        seen.client.subscribe(f"{XV}/result")
        assert (await seen.command(XV, REQUEST, "1", UserProperty=("a", "\ufeff")))["status"] == "BadDecodingError"
        assert (await seen.command(XV, REQUEST, "2"))["status"] == "Good"
        assert face.metrics()["connects_total"] == 1


@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_neither_a_retained_command_nor_clearing_it_acts(bench, mosquitto, seen, version):
    seen.publish(f"{XV}/call/open", "{}", retain=True).wait_for_publish()
    async with running(bench, mosquitto.url, version=version):
        assert "retained" in (await seen.wait(f"{XV}/result")).json["message"]
        assert "retained" in (await seen.command(XV, "call/open", b"", retain=True))["message"]
        assert not bench.commands
        assert (await seen.command(XV, "call/open"))["status"] == "Good"


async def test_the_broker_queues_nothing_while_the_gateway_is_away(bench, mosquitto, seen):
    async with running(bench, mosquitto.url):
        await online(seen)
    seen.publish(f"{XV}/{REQUEST}", "1").wait_for_publish()
    since = len(seen.messages)
    async with running(bench, mosquitto.url):
        await online(seen, since=since)
        await seen.command(XV, REQUEST, "2")
    assert bench.commands == [("variables/request", 2)]


async def test_only_the_same_command_with_the_same_id_is_a_duplicate(bench, mosquitto, seen):
    async with running(bench, mosquitto.url):
        await online(seen)
        payloads = [{"value": 1, "id": "a"}, {"value": 1, "id": "a"}, {"value": 2, "id": "a"}, "3", "3"]
        statuses = [(await seen.command(XV, REQUEST, payload))["status"] for payload in payloads]
    assert statuses == ["Good", "BadRequestNotAllowed", "Good", "Good", "Good"]
    assert [value for _, value in bench.commands] == [1, 2, 3, 3]


async def test_a_delivery_marked_as_repeated_is_dropped(bench, mosquitto, seen):
    topic = f"{XV}/call/open".encode()
    body = len(topic).to_bytes(2) + topic + b"\x00\x07"
    first, again = bytes([0x32, len(body)]) + body, bytes([0x3A, len(body)]) + body
    async with Relay(mosquitto.port) as relay, running(bench, relay.url, version="3.1.1"):
        await online(seen)
        relay.tamper = lambda packet: first + again if topic in packet else packet
        seen.publish(topic.decode())
        await until(lambda: len(seen.on(f"{XV}/result")) == 2)
    assert sorted(message.json["status"] for message in seen.on(f"{XV}/result")) == ["BadRequestNotAllowed", "Good"]
    assert bench.commands == [("actions/open", {})]


@pytest.mark.parametrize("frozen", ["network", "broker", "process"])
async def test_a_command_that_was_held_up_does_not_act_late(bench, mosquitto, seen, frozen):
    async with Relay(mosquitto.port) as relay, running(bench, relay.url, command_max_age=0.5):
        await online(seen)
        if frozen == "network":
            relay.passing.clear()
        elif frozen == "broker":
            mosquitto.freeze()
        since = len(seen.messages)
        seen.publish(f"{XV}/{REQUEST}", "1")
        if frozen == "process":
            time.sleep(0.7)
        else:
            await asyncio.sleep(0.7)
        relay.passing.set()
        mosquitto.thaw()
        assert (await seen.wait(f"{XV}/result", since=since)).json["status"] == "BadRequestTimeout"
        assert not bench.commands
        async with asyncio.timeout(30):
            while (await seen.command(XV, REQUEST, "2"))["status"] != "Good":
                await asyncio.sleep(0.05)
    assert bench.commands == [("variables/request", 2)]


async def test_the_message_expiry_interval_is_the_commands_expiry(bench, mosquitto, seen):
    async with running(bench, mosquitto.url):
        await online(seen)
        before = time.time()
        await seen.command(XV, REQUEST, {"value": 1, "expires": "2999-01-01T00:00Z"}, MessageExpiryInterval=100)
    assert before + 50 < bench.expires <= time.time() + 100


async def test_a_reply_goes_to_the_response_topic_but_never_to_a_command_topic(bench, mosquitto, seen):
    async with running(bench, mosquitto.url):
        await online(seen)
        for topic in [
            f"{XV}/call/open",
            "other/gw2/XV-1/set/variables/request",
            "spBv1.0/plant/DCMD/gw1/XV-101",
            f"{ROOT}/state",
            "$CONTROL/x",
            "a/#",
        ]:
            assert (await seen.command(XV, REQUEST, "1", ResponseTopic=topic))["status"] == "BadInvalidArgument"
        assert not bench.commands
        await seen.command(XV, REQUEST, "1", ResponseTopic="app/replies", CorrelationData=b"\x00\x01")
        reply = await seen.wait("app/replies")
    assert (reply.json["status"], reply.properties.CorrelationData) == ("Good", b"\x00\x01")
    results = {message.topic for message in seen.messages if b'"status":' in message.payload}
    assert results == {f"{XV}/result", "app/replies"}


async def test_response_prefix_narrows_where_replies_may_go(bench, mosquitto, seen):
    async with running(bench, mosquitto.url, response_prefix="replies"):
        await online(seen)
        assert (await seen.command(XV, REQUEST, "1", ResponseTopic="app/x"))["status"] == "BadInvalidArgument"
        assert (await seen.command(XV, REQUEST, "1", ResponseTopic="replies/x"))["status"] == "Good"


async def test_stop_is_exempt_from_the_rate_limit(bench, mosquitto, seen):
    bench.gate.clear()
    async with running(bench, mosquitto.url, command_rate=0.2):
        await online(seen)
        for _ in range(150):
            seen.publish(f"{XV}/{REQUEST}", "1", qos=0)
        seen.publish(f"{XV}/call/stop", {"id": "stop"}, qos=0)
        result = await seen.wait(f"{XV}/result", lambda message: message.json["id"] == "stop")
        assert result.json["status"] == "Good"
        assert bench.commands == [("variables/request", 1), ("actions/stop", {})]
        assert {status.name for _, status in bench.refusals} == {"BadTooManyOperations"}
        bench.gate.set()
        await until(lambda: len(seen.on(f"{XV}/result")) == 151)


async def test_a_command_in_hand_at_a_stop_is_answered_as_unknown(bench, mosquitto, seen):
    bench.gate.clear()
    async with running(bench, mosquitto.url):
        await online(seen)
        seen.publish(f"{XV}/call/open")
        await until(lambda: bench.commands)
    assert (await seen.wait(f"{XV}/result")).json["status"] == "Uncertain"
