// Unpack what payload.py wrote, and format numbers and text.

const BINARY = { f4: Float32Array, f8: Float64Array, i2: Int16Array, i4: Int32Array, u1: Uint8Array };
const MISSING = -32768;

// The file has all first bytes, then all second bytes, and so on.
function interleave(planes, numbers) {
  const [bytes, width, length] = [new Uint8Array(numbers.buffer), numbers.BYTES_PER_ELEMENT, numbers.length];
  for (let plane = 0; plane < width; plane++) {
    for (let i = 0; i < length; i++) bytes[i * width + plane] = planes[plane * length + i];
  }
}

async function unpack(base64) {
  const text = atob(base64);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const block = await new Response(stream).arrayBuffer();
  const size = new DataView(block).getUint32(0, true);
  return JSON.parse(new TextDecoder().decode(new Uint8Array(block, 4, size)), (_, value) => {
    if (!value?.binary) return value;
    const numbers = new BINARY[value.binary](value.length);
    interleave(new Uint8Array(block, 4 + size + value.start, numbers.byteLength), numbers);
    if (!value.step) return numbers;
    const scaled = new Float32Array(numbers.length);
    for (let i = 0; i < scaled.length; i++) scaled[i] = numbers[i] === MISSING ? NaN : numbers[i] * value.step;
    return scaled;
  });
}

const isText = (values) => Array.isArray(values);
const valuesOf = (columns, name) => columns.find((column) => column.name === name)?.values;
const hasNumbers = (values) => values !== undefined && values.some(Number.isFinite);
const thousands = d3.format(",");
const shorten = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);
const orDash = (format) => (value) => (Number.isNaN(value) ? "–" : format(value));
const twoPlaces = orDash(d3.format(".2f"));
const probability = orDash((p) => (p === 0 ? "0" : d3.format(p < 0.001 ? ".1e" : ".2r")(p)));
const fold = orDash((log) => `${d3.format(".3r")(2 ** Math.abs(log))}× ${log < 0 ? "down" : "up"}`);

// A cell of the download. As in io/write.py, text that a spreadsheet would run gets an apostrophe.
function cell(values, row) {
  const value = values[row];
  if (!isText(values)) {
    if (Number.isNaN(value)) return "";
    if (!Number.isFinite(value)) return value > 0 ? "inf" : "-inf";
    return String(values instanceof Float32Array ? Number(value.toPrecision(7)) : value);
  }
  const text = value.replace(/\r\n?/g, "\n");
  const runs = /^([\s\x1c-\x1f\x85]*[=+\-@]|[\t\n])/.test(text);
  return runs && !/^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$/.test(text) ? `'${text}` : text;
}
