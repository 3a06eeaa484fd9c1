//! One solution as an XML file of VTK, with its arrays appended as raw bytes.

use crate::grid::Geometry;
use std::io::{self, Write};
use std::ops::Range;

/// In VTK's ghost array, a cell that is not drawn.
const HIDDEN_CELL: u8 = 32;

pub(super) fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// The kind of data set, and the extension of its files.
pub(super) fn kind(geometry: &Geometry) -> (&'static str, &'static str) {
    if geometry.points.is_empty() { ("RectilinearGrid", "vtr") } else { ("StructuredGrid", "vts") }
}

/// The arrays that are to follow the XML.
#[derive(Default)]
struct Appendix<'a>(Vec<&'a [u8]>);

impl<'a> Appendix<'a> {
    /// Takes an array, and returns its element.
    fn add(&mut self, kind: &str, name: &str, components: usize, bytes: &'a [u8]) -> String {
        let offset: usize = self.0.iter().map(|bytes| size_of::<u64>() + bytes.len()).sum();
        self.0.push(bytes);
        let name = escaped(name);
        format!(
            r#"<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}" format="appended" offset="{offset}"/>"#
        )
    }

    fn add_numbers(&mut self, name: &str, components: usize, values: &'a [f64]) -> String {
        self.add("Float64", name, components, bytemuck::cast_slice(values))
    }
}

fn extent(nodes: &[Range<usize>; 3]) -> String {
    nodes.each_ref().map(|nodes| format!("{} {}", nodes.start, nodes.end - 1)).join(" ")
}

fn begin(file: &mut dyn Write, kind: &str) -> io::Result<()> {
    let order = if cfg!(target_endian = "big") { "BigEndian" } else { "LittleEndian" };
    writeln!(file, r#"<?xml version="1.0"?>"#)?;
    writeln!(file, r#"<VTKFile type="{kind}" version="1.0" byte_order="{order}" header_type="UInt64">"#)
}

/// Writes the elements of the fields, of which the `first` is shown, and that of the `hidden` cells. Tags have a `prefix`.
fn write_data(
    file: &mut dyn Write,
    geometry: &Geometry,
    (prefix, first): (&str, &str),
    mut arrays: Vec<String>,
    mut hidden: Option<String>,
) -> io::Result<()> {
    let place = if geometry.has_voxels { "Cell" } else { "Point" };
    arrays.extend(hidden.take_if(|_| geometry.has_voxels));
    writeln!(
        file,
        "<{prefix}{place}Data Scalars=\"{}\">\n{}\n</{prefix}{place}Data>",
        escaped(first),
        arrays.join("\n")
    )?;
    hidden.map_or(Ok(()), |hidden| writeln!(file, "<{prefix}CellData>\n{hidden}\n</{prefix}CellData>"))
}

/// The file that joins the ranks' `pieces`, each given by its nodes and its file. They hold fields of these `names`.
pub(super) fn write_index(
    file: &mut dyn Write,
    geometry: &Geometry,
    names: &[String],
    pieces: &[([Range<usize>; 3], String)],
) -> io::Result<()> {
    let array = |kind: &str, name: &str, components: usize| {
        format!(r#"<PDataArray type="{kind}" Name="{}" NumberOfComponents="{components}"/>"#, escaped(name))
    };
    let numbers = |name: &str| array("Float64", name, 1);
    let kind = format!("P{}", kind(geometry).0);
    begin(file, &kind)?;
    writeln!(file, r#"<{kind} WholeExtent="{}" GhostLevel="0">"#, extent(&geometry.whole.map(|nodes| 0..nodes)))?;
    let hidden = (!geometry.is_inside.is_empty()).then(|| array("UInt8", "vtkGhostType", 1));
    write_data(file, geometry, ("P", &names[0]), names.iter().map(|name| numbers(name)).collect(), hidden)?;
    if geometry.points.is_empty() {
        writeln!(file, "<PCoordinates>\n{}\n</PCoordinates>", ["x", "y", "z"].map(numbers).join("\n"))?;
    } else {
        writeln!(file, "<PPoints>\n{}\n</PPoints>", array("Float64", "points", 3))?;
    }
    for (nodes, name) in pieces {
        writeln!(file, r#"<Piece Extent="{}" Source="{}"/>"#, extent(nodes), escaped(name))?;
    }
    writeln!(file, "</{kind}>\n</VTKFile>")
}

/// `fields` are pairs of a name and the values on all nodes, or in all voxels.
pub(super) fn write(file: &mut dyn Write, geometry: &Geometry, fields: &[(&str, &[f64])]) -> io::Result<()> {
    let ((kind, _), mut appendix) = (kind(geometry), Appendix::default());
    let extent = extent(&geometry.extent);
    let hidden: Vec<u8> = geometry.is_inside.iter().map(|&is_inside| if is_inside { 0 } else { HIDDEN_CELL }).collect();
    begin(file, kind)?;
    writeln!(file, "<{kind} WholeExtent=\"{extent}\">\n<Piece Extent=\"{extent}\">")?;
    let arrays = fields.iter().map(|(name, values)| appendix.add_numbers(name, 1, values)).collect();
    let ghosts = (!hidden.is_empty()).then(|| appendix.add("UInt8", "vtkGhostType", 1, &hidden));
    write_data(file, geometry, ("", fields[0].0), arrays, ghosts)?;
    if geometry.points.is_empty() {
        let axes =
            ["x", "y", "z"].into_iter().zip(&geometry.axes).map(|(name, nodes)| appendix.add_numbers(name, 1, nodes));
        writeln!(file, "<Coordinates>\n{}\n</Coordinates>", axes.collect::<Vec<_>>().join("\n"))?;
    } else {
        writeln!(file, "<Points>\n{}\n</Points>", appendix.add_numbers("points", 3, geometry.points.as_flattened()))?;
    }
    write!(file, "</Piece>\n</{kind}>\n<AppendedData encoding=\"raw\">\n_")?;
    for bytes in appendix.0 {
        file.write_all(&(bytes.len() as u64).to_ne_bytes())?;
        file.write_all(bytes)?;
    }
    writeln!(file, "\n</AppendedData>\n</VTKFile>")
}
