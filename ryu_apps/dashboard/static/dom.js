// Every element is made here, and a string is only ever a text node.

export const $ = (selector) => document.querySelector(selector);

export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter(Boolean));
  return element;
}

// Writes only a change, so that a refresh keeps a text selection and a screen reader stays quiet.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setNotice(element, text) {
  setText(element, text);
  element.hidden = !text;
}

export function setChildren(element, children) {
  const old = element.childNodes;
  if (old.length !== children.length || children.some((child, i) => !child.isEqualNode(old[i]))) {
    element.replaceChildren(...children);
  }
}

// A block of one of the style sheet's colours.
export function swatch(colour, share) {
  const block = el("i");
  block.style.background = `var(--${colour})`;
  if (share !== undefined) block.style.width = `${100 * share}%`;
  return block;
}
