"""Export a layer to ONNX, for images of any size, and run it in ONNX Runtime."""

import onnxruntime
import torch
from common import RESULTS, photograph, show

import torch_admm as ta


class Deblur(torch.nn.Module):
    """The PSF and σ become a part of the graph. `ta.pretrained("photo")` can be the layer too."""

    def __init__(self, blur, sigma):
        super().__init__()
        self.layer, self.sigma = ta.ADMM(blur, stop=ta.Fixed(4)), sigma

    def forward(self, b):
        return self.layer(b, sigma=self.sigma)


torch.manual_seed(0)
blur = ta.Blur(ta.psf.motion(11, 30).float(), "periodic")
model, path = Deblur(blur, 0.01).eval(), RESULTS / "deblur.onnx"
RESULTS.mkdir(exist_ok=True)
any_size = {2: torch.export.Dim("height", min=16), 3: torch.export.Dim("width", min=16)}
torch.onnx.export(
    model, (torch.rand(1, 1, 50, 70),), path, dynamic_shapes=(any_size,), verbose=False
)

sharp = photograph("camera", 200)
b = blur(sharp) + 0.01 * torch.randn_like(sharp)
(x,) = onnxruntime.InferenceSession(path).run(None, {"b": b.numpy()})
difference = (torch.from_numpy(x) - model(b)).abs().max().item()
print(f"largest difference from PyTorch: {difference:.1e}")
scores = show("onnx_export", {"blurred": b, "ONNX Runtime": torch.from_numpy(x)}, sharp)
