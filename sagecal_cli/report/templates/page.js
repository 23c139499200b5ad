// Lets the reader save each plot.
"use strict";

for (const button of document.querySelectorAll("button[data-save]")) {
  button.addEventListener("click", () => {
    const plot = button.closest("figure").querySelector("img, canvas");
    const link = document.createElement("a");
    link.href = plot.src ?? plot.toDataURL("image/png");
    link.download = `${button.dataset.save}${plot.dataset.suffix ?? ""}.png`;
    link.click();
  });
}
