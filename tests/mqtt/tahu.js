// Eclipse Tahu's Sparkplug B codec as a filter: one JSON request in on each line, one JSON answer out.
const codec = require("sparkplug-payload").get("spBv1.0");

const plain = (key, value) => (value && typeof value.toNumber === "function" ? value.toNumber() : value);

require("readline")
  .createInterface({ input: process.stdin })
  .on("line", (line) => {
    const { decode, encode } = JSON.parse(line);
    const answer = encode
      ? Buffer.from(codec.encodePayload(encode)).toString("hex")
      : codec.decodePayload(Buffer.from(decode, "hex"));
    console.log(JSON.stringify(answer, plain));
  });
